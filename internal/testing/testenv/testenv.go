// Package testenv gives tests real programs and a real systemd user manager,
// and keeps them away from the units and state of whoever runs them.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Main and Plain leave their findings in the environment, where a test binary
// that is run again as a child finds them too.
const (
	binVariable       = "TESTENV_BIN"
	rootVariable      = "TESTENV_ROOT"
	managerVariable   = "TESTENV_MANAGER"
	noManagerVariable = "TESTENV_NO_MANAGER" // holds the reason
)

// Bin returns the path of a Program that Main or Plain built.
func Bin(name string) string {
	dir := os.Getenv(binVariable)
	if dir == "" {
		panic("testenv: Bin needs a TestMain that calls Main or Plain")
	}
	return filepath.Join(dir, name)
}

// Root returns the module's root directory. Tests may only read it.
func Root() string {
	if root := os.Getenv(rootVariable); root != "" {
		return root
	}
	dir, _ := os.Getwd() // an empty one ends in the panic below
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	panic("testenv: the working directory is not inside a module")
}

// Skip skips the test, or fails it when CI is set: there, every test must run.
func Skip(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("cannot be skipped in CI: %s", why)
	}
	t.Skip(why)
}

// Need calls Skip unless all the programs are in PATH.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, name := range programs {
		if _, err := exec.LookPath(name); err != nil {
			Skip(t, name+" is not installed")
		}
	}
}

// NeedSystemd calls Skip unless Main has provided a user manager. Outside
// Linux there is none to be had, so the test is skipped even in CI.
func NeedSystemd(t testing.TB) {
	t.Helper()
	switch {
	case platform.MacOS:
		t.Skip("systemd runs only on Linux")
	case os.Getenv(managerVariable) != "":
	case os.Getenv(noManagerVariable) != "":
		Skip(t, "no private user manager: "+os.Getenv(noManagerVariable))
	default:
		t.Fatal("NeedSystemd needs a TestMain that calls testenv.Main")
	}
}

// Eventually polls cond until it returns nil. After 30 seconds it fails the
// test with the last error.
func Eventually(t testing.TB, what string, cond func() error) {
	t.Helper()
	deadline := time.Now().Add(30 * time.Second)
	for pause := time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := cond()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
		time.Sleep(pause)
	}
}

// WriteProgram writes a file that can be run at once. A fork by another test
// meanwhile would keep it open for writing, and its exec would fail as "busy".
func WriteProgram(path string, content []byte) error {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return os.WriteFile(path, content, 0o700)
}

// ShortDir returns a private directory whose path leaves room for a socket's
// name, and removes it when the test ends.
func ShortDir(t testing.TB) string {
	t.Helper()
	parent := os.TempDir()
	if len(parent) > 16 {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "t")
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir) // /tmp is a link on macOS
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}
