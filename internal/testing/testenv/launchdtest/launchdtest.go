// Package launchdtest gives a test a launchd of its own.
package launchdtest

import (
	"bufio"
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// Real reports whether tests use the machine's own launchd, as they do on a Mac
// with TOOLCTL_TEST_REAL_LAUNCHD=1.
func Real() bool {
	return runtime.GOOS == "darwin" && os.Getenv("TOOLCTL_TEST_REAL_LAUNCHD") == "1"
}

// Start runs the stand-in that was built at binary from internal/testing/testenv/launchctl,
// and ends it and all its jobs with the test. It returns HOME and PATH, with
// which "launchctl" is the stand-in and reaches this server. A home has room for
// one server.
//
// When [Real] is true it starts nothing, and the test must boot out its own jobs.
func Start(t testing.TB, binary, home string) (env []string) {
	t.Helper()
	if Real() {
		return []string{"HOME=" + home, "PATH=" + os.Getenv("PATH")}
	}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("start the launchd stand-in: %v", err)
		}
	}
	dir := testenv.ShortDir(t)
	binary, err := filepath.Abs(binary)
	check(err)
	check(os.Symlink(binary, filepath.Join(dir, "launchctl")))
	check(os.MkdirAll(home, 0o700))
	env = []string{"HOME=" + home, "PATH=" + dir + ":" + os.Getenv("PATH")}

	var systemLog bytes.Buffer
	server := exec.Command(binary, "--serve", filepath.Join(dir, "socket"))
	server.Env, server.Dir, server.Stderr = append(os.Environ(), env...), "/", &systemLog
	server.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // its jobs share its session
	lifeline, err := server.StdinPipe()
	check(err)
	ready, err := server.StdoutPipe()
	check(err)
	check(server.Start())
	t.Cleanup(func() {
		lifeline.Close()
		if err := server.Wait(); err != nil {
			t.Errorf("the launchd stand-in failed: %v", err)
		}
		if t.Failed() && systemLog.Len() > 0 {
			t.Logf("the launchd stand-in's log:\n%s", &systemLog)
		}
	})
	_, err = bufio.NewReader(ready).ReadString('\n')
	check(err)
	return env
}

// Command returns a command that runs the launchctl of an environment from Start.
func Command(env []string, args ...string) *exec.Cmd {
	cmd := exec.Command(Program(env), args...)
	cmd.Env = env
	return cmd
}

// Program returns the launchctl of an environment from Start.
func Program(env []string) string {
	for _, entry := range slices.Backward(env) {
		if path, ok := strings.CutPrefix(entry, "PATH="); ok && !Real() {
			dir, _, _ := strings.Cut(path, ":")
			return filepath.Join(dir, "launchctl")
		}
	}
	return "/bin/launchctl"
}

// Scene makes the stand-in misbehave in one of the ways that its documentation
// lists. The real launchd cannot be made to, so there the test is skipped.
func Scene(t testing.TB, env []string, args ...string) {
	t.Helper()
	if Real() {
		t.Skip("needs the launchd stand-in")
	}
	if out, err := Command(env, append([]string{"stand-in"}, args...)...).CombinedOutput(); err != nil {
		t.Fatalf("launchctl stand-in %q: %v\n%s", args, err, out)
	}
}
