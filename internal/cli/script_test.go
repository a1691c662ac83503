package cli

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestMain(m *testing.M) {
	testenv.Main(m, testenv.Program{Name: "toolctl", Package: "./cmd/toolctl", Flags: []string{"-ldflags=-X github.com/toolctl-dev/toolctl/internal/cli.version=1.2.3"}})
}

func TestScripts(t *testing.T) { runScripts(t, "*.txtar", false) }

func TestManagedScripts(t *testing.T) {
	testenv.NeedSystemd(t)
	runScripts(t, "managed/*.txtar", true)
}

func TestShells(t *testing.T) {
	testenv.Need(t, "bash", "zsh", "fish", "man")
	runScripts(t, "shells/*.txtar", false)
}

func runScripts(t *testing.T, pattern string, managed bool) {
	scripts, err := filepath.Glob(filepath.Join(testenv.Root(), "internal/cli/testdata", pattern))
	if err != nil || len(scripts) == 0 {
		t.Fatalf("no scripts match %s: %v", pattern, err)
	}
	testscript.Run(t, testscript.Params{
		Files: scripts,
		Cmds:  map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "await": await},
		Setup: func(env *testscript.Env) error {
			state, err := os.MkdirTemp("/tmp", "state") // short enough for sockets
			if err != nil {
				return err
			}
			env.Setenv("PATH", filepath.Dir(testenv.Bin("toolctl"))+":"+env.Getenv("PATH"))
			env.Setenv("TOOLCTL_STATE_DIR", state)
			env.Vars = append(env.Vars, testenv.Patience...)
			if managed {
				env.Setenv("HOME", os.Getenv("HOME"))
				env.Setenv("XDG_RUNTIME_DIR", os.Getenv("XDG_RUNTIME_DIR"))
			} else {
				env.Setenv("HOME", env.WorkDir)
				env.Setenv("XDG_RUNTIME_DIR", state)
				env.Setenv("TOOLCTL_BACKEND", "detached")
			}
			stop := exec.Command(testenv.Bin("toolctl"), "stop", "--all", "--kill")
			stop.Env = append([]string{}, env.Vars...)
			env.Defer(func() {
				if out, err := stop.CombinedOutput(); err != nil {
					t.Errorf("stop --all: %v\n%s", err, out)
				}
				os.RemoveAll(state)
			})
			return nil
		},
	})
}

// exits runs "exits STATUS PROGRAM ARG...".
func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// await runs "await SHELL-COMMAND" until it succeeds.
func await(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(ts.Exec("sh", "-c", `n=0; until `+args[0]+`; do [ $((n+=1)) -lt 1500 ] || exit 1; sleep 0.02; done`))
}
