package instance

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func nativeLaunch(backend string, command ...string) Launch {
	spec := toolctl.Spec{App: "test", Name: "d", Native: true, Dir: "/", Command: command}
	return Launch{Spec: spec.WithDefaults(), Backend: backend, Base: map[string]string{"PATH": "/usr/bin:/bin"}}
}

// runScript returns the status, and the output after any attempt's marker.
func runScript(t *testing.T, d Dir, shell []string, env ...string) (int, string) {
	t.Helper()
	os.Remove(d.Tries()) // as a daemon does
	cmd := exec.Command(shell[0], append(shell[1:], d.Script())...)
	cmd.Env = env
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	if _, rest, _ := strings.Cut(string(out), "\n"); err == nil && rest != "" {
		return 0, rest
	}
	return cmd.ProcessState.ExitCode(), string(out)
}

func TestScriptFollowsEveryLaunch(t *testing.T) {
	hosted := nativeLaunch(Detached, "echo", "hosted")
	hosted.Spec.Native = false
	for want, c := range map[string]struct {
		launch  Launch
		manager string
		status  int
	}{
		"by hand":          {nativeLaunch(Detached, "echo", "by hand"), "systemd:u", 0},
		"/gone":            {nativeLaunch(Detached, "/gone"), "systemd:u", 69},
		"no longer native": {hosted, "launchd:u", 0},
	} {
		d := Dir(t.TempDir())
		for _, l := range []Launch{nativeLaunch(Systemd, "echo", "superseded"), c.launch} {
			if err := d.WriteLaunch(l, false); err != nil {
				t.Fatal(err)
			}
		}
		status, out := runScript(t, d, []string{"/bin/sh"}, EnvManager+"="+c.manager)
		if status != c.status || !strings.Contains(out, want) || strings.Contains(out, "superseded") {
			t.Errorf("got status %d and %q; want %d and %q", status, out, c.status, want)
		}
	}
}

func TestLaunchDeclaresWhatItsScriptExports(t *testing.T) {
	d, l := Dir(t.TempDir()), nativeLaunch(Systemd, "printenv", "A")
	l.Spec.EnvFiles, l.Declared = []string{filepath.Join(string(d), "env")}, map[string]string{"A": "old"}
	if err := os.WriteFile(l.Spec.EnvFiles[0], []byte("A=new\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := d.WriteLaunch(l, false); err != nil {
		t.Fatal(err)
	}
	stored, _ := d.Launch()
	if _, out := runScript(t, d, []string{"/bin/sh"}, EnvManager+"=systemd:u"); out != "new\n" || stored.Declared["A"] != "new" {
		t.Errorf("the script exports %q, and the launch declares %q", out, stored.Declared["A"])
	}
}

func TestScriptDropsTheManagersEnvironment(t *testing.T) {
	d, l := Dir(t.TempDir()), nativeLaunch(Systemd, "env")
	l.Spec.Env = map[string]string{"word": "declared"}
	if err := d.WriteLaunch(l, false); err != nil {
		t.Fatal(err)
	}
	awkward := []string{"PATH=/nowhere", "IFS==", "word=1", "tries=9", "EMPTY=", "_x=*", "OLDPWD=/tmp", "LANG=C.UTF-8",
		"TEXT=it's \"a\" NOTIFY_SOCKET=\nexport B=$(exit 1) \\"}
	script, err := os.ReadFile(d.Script())
	if err != nil {
		t.Fatal(err)
	}
	testenv.CheckForOldBash(t, script)
	testenv.EachShell(t, func(t *testing.T, sh string) {
		shell := []string{sh}
		if err := os.WriteFile(d.Script(), []byte(strings.ReplaceAll(string(script), "/bin/sh", sh)), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, given := range [][]string{
			{"systemd:u"},
			{"systemd:u", "SHELLOPTS=allexport", "UID=5", "OPTIND=1"}, // which some shells cannot unset
			{"launchd:u", "no-name=1"},
		} {
			env := append([]string{EnvManager + "=" + given[0], "NOTIFY_SOCKET=/a b"}, append(given[1:], awkward...)...)
			_, out := runScript(t, d, shell, env...)
			got := map[string]string{}
			for line := range strings.Lines(out) {
				if name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "="); name != "SHLVL" && name != "_" { // bash's own
					got[name] = value
				}
			}
			want := map[string]string{
				EnvManager: given[0], EnvInstance: string(d), "NOTIFY_SOCKET": "/a b", "PATH": "/usr/bin:/bin", "PWD": "/", "word": "declared",
			}
			if !maps.Equal(got, want) {
				t.Errorf("%s with %q:\n got %q\nwant %q", shell[0], given, got, want)
			}
		}
	})
}

func TestScriptCountsItsTriesUnderEveryShell(t *testing.T) {
	testenv.EachShell(t, func(t *testing.T, sh string) {
		d, l := Dir(t.TempDir()), nativeLaunch(Systemd, "true")
		if err := d.WriteLaunch(l, false); err != nil {
			t.Fatal(err)
		}
		run := func() (status, tries int) {
			cmd := exec.Command(sh, d.Script())
			cmd.Env = []string{EnvManager + "=systemd:u"}
			_ = cmd.Run() // the status tells
			tries, _ = d.tries()
			return cmd.ProcessState.ExitCode(), tries
		}
		if status, tries := run(); status != 0 || tries != 1 {
			t.Errorf("the first run has the status %d, and leaves the count %d", status, tries)
		}
		if err := os.WriteFile(d.Tries(), fmt.Appendln(nil, l.scriptTries()), 0o600); err != nil {
			t.Fatal(err)
		}
		if status, tries := run(); status != NoRestartStatus(Systemd) || tries != 0 {
			t.Errorf("one run too many has the status %d, and leaves the count %d", status, tries)
		}
	})
}

// macOS would remove the variable from the shell that runs a string command.
func TestScriptCarriesLoaderVariablesPastAShell(t *testing.T) {
	d, l := Dir(t.TempDir()), nativeLaunch(Launchd, "/bin/sh", "-c", `echo "$DYLD_A"`)
	l.Spec.Env = map[string]string{"DYLD_A": "a b"}
	if err := d.WriteLaunch(l, false); err != nil {
		t.Fatal(err)
	}
	script, _ := os.ReadFile(d.Script())
	if strings.Contains(string(script), "export 'DYLD_A") {
		t.Errorf("the script leaves it to the environment:\n%s", script)
	}
	if _, out := runScript(t, d, []string{"/bin/sh"}, EnvManager+"=launchd:u"); out != "a b\n" {
		t.Errorf("got %q", out)
	}
}
