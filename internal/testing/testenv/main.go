package testenv

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Patience belongs in the environment of every client: a busy machine is slow,
// not dead. The tests' own has it.
var Patience = []string{"TOOLCTL_HANDSHAKE_TIMEOUT=20s", "TOOLCTL_MANAGER_TIMEOUT=90s"}

// SmallDisk is an empty file system of 64 pages, wherever there is a manager.
const SmallDisk = "/run/small"

// LikeMacOS says that the tests run on Linux with the code paths of macOS.
const LikeMacOS = platform.MacOS && runtime.GOOS != "darwin"

// FoldedDir holds one directory under the two names "Code" and "code", as a Mac's
// disk would, wherever there is a manager.
const FoldedDir = "/run/folded"

// Program is a main package that tests run.
type Program struct {
	// Name is the executable's name, by which Bin finds it.
	Name string
	// Package is an import path, or a directory relative to the test's package
	// or else to the module's root.
	Package string
	// Dir, if set, is the root of another module to build Package in.
	Dir string
	// Flags are added to "go build".
	Flags []string
}

// Main is the body of a TestMain. It builds the programs, runs the tests as an
// unprivileged user beside a private systemd user manager, and exits. Where no
// manager can be had it acts as Plain does, and NeedSystemd says why.
func Main(m *testing.M, programs ...Program) {
	exit(run(m, programs, true))
}

// Plain is Main without a manager. The tests run in this process, with a home
// and a runtime directory of their own.
func Plain(m *testing.M, programs ...Program) {
	exit(run(m, programs, false))
}

func exit(status int, err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "testenv:", err)
		status = 1
	}
	os.Exit(status)
}

func run(m *testing.M, programs []Program, wantManager bool) (int, error) {
	if os.Getenv(binVariable) != "" { // a parent has prepared everything
		os.Setenv(rootVariable, Root())
		return m.Run(), nil
	}
	dir, err := os.MkdirTemp(files.Resolve("/tmp"), "testenv") // TMPDIR may be closed to the tester
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	if err := errors.Join(os.Chmod(dir, 0o755), build(filepath.Join(dir, "bin"), programs)); err != nil {
		return 0, err
	}
	// "go test" cannot see what the programs were built from. Without this log
	// it caches no result.
	os.Args = slices.DeleteFunc(os.Args, func(arg string) bool { return strings.HasPrefix(arg, "-test.testlogfile=") })
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); leadsOutside(name) {
			os.Unsetenv(name)
		}
	}
	os.Setenv(binVariable, filepath.Join(dir, "bin"))
	for _, variable := range Patience {
		name, value, _ := strings.Cut(variable, "=")
		os.Setenv(name, value)
	}

	why := errors.New("TestMain calls testenv.Plain")
	if wantManager {
		var wrapper []string
		if wrapper, why = managerWrapper(dir); why == nil {
			return runAsTester(dir, wrapper)
		} else if os.Getenv(SuiteVariable) != "" {
			return 0, why
		}
	}
	os.Setenv(noManagerVariable, why.Error())
	os.Setenv(rootVariable, Root())
	if err := moveHome(dir); err != nil {
		return 0, err
	}
	return m.Run(), nil
}

// leadsOutside reports whether a variable could lead a test to the real user's
// manager or state.
func leadsOutside(name string) bool {
	return slices.ContainsFunc([]string{
		"XDG_", "DBUS_", "LISTEN_", "WATCHDOG_", "NOTIFY_SOCKET", "INVOCATION_ID", "JOURNAL_STREAM", "SSH_CONNECTION",
		"TOOLCTL_STATE_DIR", "TOOLCTL_CONFIG", "TOOLCTL_BACKEND", "TOOLCTL_INSTANCE", "TOOLCTL_MANAGER",
	}, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

func build(dir string, programs []Program) error {
	if err := mkdir(dir, 0o755); err != nil {
		return err
	}
	for _, p := range programs {
		path := filepath.Join(dir, p.Name)
		cmd := exec.Command("go", slices.Concat([]string{"build", "-buildvcs=false", "-race=false", "-ldflags=-w", "-o", path}, p.Flags, []string{p.Package})...)
		if LikeMacOS && p.Dir == "" {
			cmd.Args = slices.Insert(cmd.Args, 2, "-tags=likemacos")
		}
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if _, err := os.Stat(p.Package); err != nil || p.Dir != "" {
			cmd.Dir = cmp.Or(p.Dir, Root())
		}
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("build %s: %w\n%s", p.Package, err, out)
		}
		if err := os.Chmod(path, 0o755); err != nil {
			return err
		}
	}
	return nil
}

// moveHome points HOME and XDG_RUNTIME_DIR into dir. The go command keeps its
// caches, which it would otherwise look for in the new home.
func moveHome(dir string) error {
	names := []string{"GOCACHE", "GOMODCACHE", "GOPATH", "GOENV"}
	if out, err := exec.Command("go", append([]string{"env"}, names...)...).Output(); err == nil {
		for i, value := range strings.SplitN(strings.TrimSuffix(string(out), "\n"), "\n", len(names)) {
			os.Setenv(names[i], value)
		}
	}
	home, runtimeDir := filepath.Join(dir, "home"), filepath.Join(dir, "run")
	os.Setenv("HOME", home)
	os.Setenv("XDG_RUNTIME_DIR", runtimeDir)
	return errors.Join(mkdir(home, 0o700), mkdir(runtimeDir, 0o700))
}

// mkdir creates a directory with exactly this mode, whatever the umask.
func mkdir(dir string, mode os.FileMode) error {
	return errors.Join(os.Mkdir(dir, mode), os.Chmod(dir, mode))
}
