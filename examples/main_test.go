package examples_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func TestMain(m *testing.M) {
	linked := func(flags string) []string { return []string{"-ldflags=-s -w " + flags} }
	testenv.Main(m,
		testenv.Program{Name: "launchctl", Package: "./internal/testing/testenv/launchctl", Flags: linked("")},
		testenv.Program{Name: "hello", Package: "./examples/hello/hello", Flags: linked("")},
		testenv.Program{Name: "hellod", Package: "./examples/hello/hellod", Flags: linked("")},
		testenv.Program{Name: "clip", Package: "./examples/clip", Flags: linked("-X main.idle=2s")},
		testenv.Program{Name: "jobd-1", Package: "./examples/jobd", Flags: linked("-X main.version=1.0.0 -X main.key=one")},
		testenv.Program{Name: "jobd-2", Package: "./examples/jobd", Flags: linked("-X main.version=2.0.0 -X main.key=two")},
	)
}

// A machine is a user's world for one application, with no toolctl binary in it.
// Its directory is the current one, and the first in PATH.
type machine struct {
	*testing.T
	app, backend, dir string
}

func onEachBackend(t *testing.T, app string, test func(machine)) {
	for _, backend := range []string{"detached", "systemd", "launchd"} {
		t.Run(backend, func(t *testing.T) { test(newMachine(t, app, backend)) })
	}
}

func newMachine(t *testing.T, app, backend string) machine {
	m := machine{t, app, backend, testenv.ShortDir(t)}
	path := []string{m.dir}
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		if _, err := os.Stat(filepath.Join(dir, "toolctl")); err != nil {
			path = append(path, dir)
		}
	}
	t.Setenv("PATH", strings.Join(path, ":"))
	t.Setenv("TOOLCTL_STATE_DIR", filepath.Join(m.dir, "state"))
	t.Setenv("TOOLCTL_BACKEND", backend)
	switch backend {
	case "systemd":
		testenv.NeedSystemd(t)
	case "launchd":
		for _, variable := range launchdtest.Start(t, testenv.Bin("launchctl"), filepath.Join(m.dir, "home")) {
			name, value, _ := strings.Cut(variable, "=")
			t.Setenv(name, value)
		}
	}
	t.Chdir(m.dir)
	t.Cleanup(func() {
		ctx := context.Background()
		all, err := supervisor.List(app, supervisor.Options{})
		for _, s := range all {
			if t.Failed() {
				_ = s.Logs(ctx, t.Output(), supervisor.LogOptions{Last: 30})
			}
			_, failure := s.Uninstall(ctx)
			err = errors.Join(err, failure)
		}
		m.check(errors.Join(err, supervisor.KillAll(ctx, app, supervisor.Options{})))
	})
	return m
}

func (m machine) check(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

// link installs a program under a name, as a package manager would.
func (m machine) link(name, program string) {
	m.Helper()
	path := filepath.Join(m.dir, name)
	m.check(errors.Join(os.Symlink(testenv.Bin(program), path+".new"), os.Rename(path+".new", path)))
}

// begin starts a command. The function waits for it, checks its exit status,
// and returns its stdout or, if that is empty, its stderr.
func (m machine) begin(input string, argv ...string) func(code int) string {
	m.Helper()
	ctx, cancel := context.WithTimeout(m.Context(), time.Minute)
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	var stdout, stderr bytes.Buffer
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	m.Cleanup(cancel)
	m.check(cmd.Start())
	return func(code int) string {
		m.Helper()
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != code {
			m.Fatalf("%q ended with %v, want status %d\n%s%s", argv, err, code, &stdout, &stderr)
		}
		if stdout.Len() == 0 {
			stdout = stderr
		}
		return strings.TrimSuffix(stdout.String(), "\n")
	}
}

func (m machine) run(code int, argv ...string) string {
	m.Helper()
	return m.begin("", argv...)(code)
}

// want runs a command, whose output must contain the text.
func (m machine) want(code int, text string, argv ...string) {
	m.Helper()
	if got := m.run(code, argv...); !strings.Contains(got, text) {
		m.Errorf("%q printed %q, want %q", argv, got, text)
	}
}

// status is that of the application's only daemon.
func (m machine) status() supervisor.Status {
	m.Helper()
	all, err := supervisor.List(m.app, supervisor.Options{})
	if len(all) != 1 {
		m.Fatalf("there are %d daemons (%v), want one", len(all), err)
	}
	status, err := all[0].Status(m.Context())
	m.check(err)
	return status
}

func TestHello(t *testing.T) {
	onEachBackend(t, "hello", func(m machine) {
		m.link("hello", "hello")
		m.want(1, `"hellod" was not found`, "hello")
		m.link("hellod", "hellod")
		m.want(0, "Hello, world! You are visitor 1.", "hello")
		m.want(0, "visitor 2.", "hello")
		if status := m.status(); status.State != supervisor.Ready || string(status.Backend) != m.backend {
			m.Errorf("its status is %+v", status)
		}
		m.want(0, "already running", "hellod")
		m.check(supervisor.StopAll(m.Context(), "hello", supervisor.Options{}))
		m.want(0, "visitor 1.", "hello")
	})
}

func TestClipIsPerRepositoryAndExitsWhenIdle(t *testing.T) {
	testenv.Need(t, "git")
	m := newMachine(t, "clip", "detached")
	m.link("clip", "clip")
	m.want(1, "no repository", "clip")
	for _, repository := range []string{"a", "b"} {
		m.run(0, "git", "init", "-q", filepath.Join(m.dir, repository))
	}

	// The connection keeps the first daemon from being idle, however slow the test.
	t.Chdir(filepath.Join(m.dir, "a"))
	m.run(0, "clip")
	all, err := supervisor.List("clip", supervisor.Options{})
	m.check(err)
	conn, err := all[0].Connect(t.Context())
	m.check(err)
	defer conn.Close()
	m.run(0, "clip", "copied", "& kept")
	t.Chdir(filepath.Join(m.dir, "b"))
	if got := m.run(0, "clip"); got != "" {
		t.Errorf("another repository pastes %q", got)
	}
	m.check(os.Mkdir("../a/sub", 0o700))
	t.Chdir(filepath.Join(m.dir, "a", "sub"))
	m.want(0, "copied & kept", "clip")
	conn.Close()

	testenv.Eventually(t, "the idle exit", func() error {
		if status, err := all[0].Status(t.Context()); status.State != supervisor.Stopped {
			return errors.Join(err, fmt.Errorf("it is %s", status.State))
		}
		return nil
	})
	if got := m.run(0, "clip"); got != "" {
		t.Errorf("a new daemon pastes %q", got)
	}
}
