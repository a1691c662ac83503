package proc

import (
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func init() { EnableHelper() }

// outputOf runs a command to its end, and returns its pid and its lines.
func outputOf(t *testing.T, cmd Command) (pid string, lines []string) {
	t.Helper()
	r, w, err := os.Pipe()
	check(t, err)
	defer r.Close()
	cmd.Files = []*os.File{nil, w}
	child, err := Start(cmd)
	w.Close()
	check(t, err)
	out, err := io.ReadAll(r)
	check(t, err)
	return strconv.Itoa(child.ID.PID), strings.Fields(string(out))
}

func TestHelperSetsThePIDAndNothingElse(t *testing.T) {
	env := []string{"GOMEMLIMIT=nonsense", "IFS=x", "a.b=c", hidden + "A=1"}
	pid, got := outputOf(t, Command{Path: "/usr/bin/env", Env: append([]string{"P=old"}, env...), PIDVariables: []string{"P", "Q"}})
	if want := append(env, "P="+pid, "Q="+pid); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestHelperReportsAFailedExec(t *testing.T) {
	_, err := Start(Command{Path: "/absent", PIDVariables: []string{"P"}})
	wantErr(t, err, fs.ErrNotExist)
}

func TestProgramRunsOnlyAfterBeforeExec(t *testing.T) {
	s := launch(t, play(t, "parent before the exec"))
	child := s.named()
	s.stdin.Close()
	if lines := []string{s.line(), s.line()}; !slices.Contains(lines, "ran") {
		t.Errorf("process %d printed %q", child.PID, lines)
	}

	s = launch(t, play(t, "parent before the exec"))
	child = s.named()
	check(t, s.ID.Signal(syscall.SIGKILL))
	check(t, child.Wait(patient(t)))
	if s.out.Scan() {
		t.Errorf("after its parent's death, the child printed %q", s.out.Text())
	}
}

func TestHelperRunsAScriptWithoutAnInterpreterLine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "script")
	check(t, testenv.WriteProgram(path, []byte("echo $P $1\n")))
	if pid, got := outputOf(t, Command{Path: path, Args: []string{path, "x"}, PIDVariables: []string{"P"}}); !slices.Equal(got, []string{pid, "x"}) {
		t.Errorf("process %s printed %q", pid, got)
	}
}

func TestShellSetsThePID(t *testing.T) {
	cmd, err := throughShell(Command{Path: "/usr/bin/env", Args: []string{"env"}, PIDVariables: []string{"P"}})
	check(t, err)
	cmd.PIDVariables = nil
	if pid, got := outputOf(t, cmd); !slices.Contains(got, "P="+pid) {
		t.Errorf("process %s printed %q", pid, got)
	}
}

func TestLoaderVariablesGetPastAShell(t *testing.T) {
	testenv.EachShell(t, func(t *testing.T, sh string) {
		argv, env := KeepLoaderVariables("/bin/sh", []string{"sh", "-c", `echo "$DYLD_A|$1|$` + hidden + `DYLD_A"`, "sh", "arg"}, []string{"DYLD_A=it's $x"})
		cmd := exec.Command(sh, argv[1:]...)
		cmd.Env = slices.DeleteFunc(env, func(entry string) bool { return strings.HasPrefix(entry, "DYLD_") }) // as macOS does
		if out, err := cmd.Output(); string(out) != "it's $x|arg|\n" {
			t.Errorf("got %q, %v", out, err)
		}
	})
}

func TestLosesLoaderVariables(t *testing.T) {
	script := filepath.Join(t.TempDir(), "script")
	check(t, os.WriteFile(script, []byte("#!/usr/bin/env python3\n"), 0o700))
	for program, want := range map[string]string{script: "/usr/bin/env", "/usr/bin/x": "/usr/bin/x", "/usr/local/bin/x": "", "/opt/x": ""} {
		if _, got := LosesLoaderVariables(program, []string{"A=1", "DYLD_A=1"}); got != want {
			t.Errorf("%s: got %q, want %q", program, got, want)
		}
	}
	if variable, _ := LosesLoaderVariables(script, []string{"A=1"}); variable != "" {
		t.Errorf("got %q", variable)
	}
}

func TestGuardScriptUnderEveryShell(t *testing.T) {
	testenv.EachShell(t, func(t *testing.T, sh string) {
		for input, want := range map[string]syscall.Signal{"\n": syscall.SIGKILL, "\n\n": syscall.SIGTERM} {
			child, err := Start(Command{Path: "/bin/sleep", Args: []string{"sleep", "600"}})
			check(t, err)
			guard := exec.Command(sh, "-c", guardScript)
			guard.Stdin = strings.NewReader(strconv.Itoa(child.ID.PID) + input)
			out, _ := guard.CombinedOutput()
			_ = child.ID.Signal(syscall.SIGTERM)
			if got := child.Exit().Signal; got != want || len(out) > 0 {
				t.Errorf("after %q the child got %v, and the guard printed %q", input, got, out)
			}
		}
	})
}
