package launchd_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/launchd"
)

type fixture struct {
	*testing.T
	*launchd.Client
	env              []string
	dir, label, path string
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	dir := testenv.ShortDir(t)
	f := &fixture{T: t, dir: dir, label: "toolctl-test." + filepath.Base(dir), path: filepath.Join(dir, "job.plist")}
	f.env = launchdtest.Start(t, testenv.Bin("launchctl"), dir)
	f.connect()
	if launchdtest.Real() {
		t.Cleanup(func() { f.must(f.Bootout(context.Background(), f.label)) })
	}
	return f
}

func (f *fixture) options() launchd.Options {
	return launchd.Options{Program: launchdtest.Program(f.env), Env: f.env}
}

func (f *fixture) connect() {
	var err error
	f.Client, err = launchd.ConnectWith(f.Context(), f.options())
	f.must(err)
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// write makes a job of a shell script, whose $0 is the test's directory.
func (f *fixture) write(script string, extra map[string]any) {
	content, err := launchd.Render(launchd.Job{Label: f.label, Argv: []string{"/bin/sh", "-c", script, f.dir}, Spec: toolctl.Spec{Launchd: extra}})
	f.must(err)
	f.must(os.WriteFile(f.path, content, 0o600))
}

func (f *fixture) await(done func(launchd.Status) bool) launchd.Status {
	f.Helper()
	ctx, cancel := context.WithTimeout(f.Context(), 30*time.Second)
	defer cancel()
	status, err := f.Await(ctx, f.label, done)
	f.must(err)
	return status
}

func (f *fixture) awaitFile(name string) (content string) {
	testenv.Eventually(f, name, func() error {
		data, err := os.ReadFile(filepath.Join(f.dir, name))
		if content = strings.TrimSpace(string(data)); content == "" {
			return fmt.Errorf("empty: %w", err)
		}
		return nil
	})
	return content
}

const stubborn = `trap "" TERM; echo up >"$0/up"; exec sleep 600`

func TestKickstartGivesUpOnAProgramThatCannotRun(t *testing.T) {
	f := newFixture(t)
	content, err := launchd.Render(launchd.Job{Label: f.label, Argv: []string{filepath.Join(f.dir, "missing")}})
	f.must(err)
	f.must(os.WriteFile(f.path, content, 0o600))
	f.must(f.Bootstrap(t.Context(), f.path))
	f.await(func(s launchd.Status) bool { return s.SpawnFailed })
	if err := f.Kickstart(t.Context(), f.label); !errors.Is(err, launchd.ErrSpawnFailed) {
		t.Errorf("got %v", err)
	}
}

func TestJobLifecycle(t *testing.T) {
	f := newFixture(t)
	f.write("exec sleep 600", nil)
	f.must(f.Bootstrap(t.Context(), f.path))
	f.must(f.Kickstart(t.Context(), f.label))
	first := f.await(func(s launchd.Status) bool { return s.State == "running" })
	if first.Path != f.path || first.Runs != 1 || first.Domain != f.Domain() || first.ExitTimeout != 15*time.Second {
		t.Errorf("status = %+v", first)
	}
	f.must(f.Kill(t.Context(), f.label, syscall.SIGKILL))
	second := f.await(func(s launchd.Status) bool { return s.PID != 0 && s.PID != first.PID })
	if second.Exit != "was killed by SIGKILL" || !second.Failed {
		t.Errorf("last exit = %q", second.Exit)
	}
	f.must(f.Bootout(t.Context(), f.label))
	f.must(f.Bootout(t.Context(), f.label))
	if _, err := f.Print(t.Context(), f.label); !errors.Is(err, launchd.ErrNotLoaded) {
		t.Errorf("Print after Bootout: %v", err)
	}
}

func TestKillWithoutAProcess(t *testing.T) {
	f := newFixture(t)
	if err := f.Kill(t.Context(), f.label, syscall.SIGTERM); !errors.Is(err, launchd.ErrNotLoaded) {
		t.Errorf("not loaded: %v", err)
	}
	f.write("exit 0", map[string]any{"KeepAlive": false, "RunAtLoad": false})
	f.must(f.Bootstrap(t.Context(), f.path))
	f.must(f.Kill(t.Context(), f.label, syscall.SIGTERM))
}

func TestBootoutWaitsForTheProcess(t *testing.T) {
	f := newFixture(t)
	f.write(stubborn, map[string]any{"ExitTimeOut": 1})
	f.must(f.Bootstrap(t.Context(), f.path))
	f.awaitFile("up")
	pid := f.await(func(s launchd.Status) bool { return s.PID != 0 }).PID
	f.must(launchdtest.Command(f.env, "bootout", f.Domain()+"/"+f.label).Run()) // so that ours gets 36
	f.must(f.Bootout(t.Context(), f.label))
	if err := syscall.Kill(pid, 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("the process outlived Bootout: %v", err)
	}
}

func TestBootstrapWaitsForAnEarlierBootout(t *testing.T) {
	f := newFixture(t)
	f.write(stubborn, map[string]any{"ExitTimeOut": 2}) // longer than the retries alone
	f.must(f.Bootstrap(t.Context(), f.path))
	f.awaitFile("up")
	f.must(launchdtest.Command(f.env, "bootout", f.Domain()+"/"+f.label).Run())
	f.write("exit 0", nil)
	f.must(f.Bootstrap(t.Context(), f.path))
}

func TestJobsProcessGroupEndsWithIt(t *testing.T) {
	f := newFixture(t)
	f.must(syscall.Mkfifo(filepath.Join(f.dir, "held"), 0o600))
	f.write(`exec >"$0/held"; sleep 600 &`, nil)
	f.must(f.Bootstrap(t.Context(), f.path))
	_, err := os.ReadFile(filepath.Join(f.dir, "held")) // ends when the last writer does
	f.must(err)
}

func TestBootstrapExplainsError5(t *testing.T) {
	for want, arrange := range map[string]func(*fixture){
		"already loaded":     func(f *fixture) { f.must(f.Bootstrap(f.Context(), f.path)) },
		"writable by nobody": func(f *fixture) { f.must(os.Chmod(f.path, 0o666)) },
		"cannot be read":     func(f *fixture) { f.must(os.Remove(f.path)) },
		"not a plist":        func(f *fixture) { f.must(os.WriteFile(f.path, []byte("<plist><dict>"), 0o600)) },
		"gives no reason":    func(f *fixture) { launchdtest.Scene(f, f.env, "fail", "bootstrap", "5", "99") },
		"is disabled": func(f *fixture) {
			f.must(f.Disable(f.Context(), f.label))
			f.Cleanup(func() { f.must(f.Enable(context.Background(), f.label)) })
		},
		"needs a desktop login": func(f *fixture) {
			launchdtest.Scene(f, f.env, "no-desktop")
			f.connect()
			f.write("exit 0", map[string]any{"LimitLoadToSessionType": "Aqua"})
		},
	} {
		t.Run(want, func(t *testing.T) {
			f := newFixture(t)
			f.write("exit 0", nil)
			arrange(f)
			failure, ok := errors.AsType[*launchd.Error](f.Bootstrap(t.Context(), f.path))
			if !ok || failure.Code != 5 || !strings.Contains(failure.Hint, want) || strings.Contains(failure.Error(), "as root") {
				t.Errorf("got %v", failure)
			}
		})
	}
}

func TestPassingFailuresAreRetried(t *testing.T) {
	f := newFixture(t)
	launchdtest.Scene(t, f.env, "fail", "bootstrap", "5", "2")
	launchdtest.Scene(t, f.env, "fail", "kickstart", "37", "2")
	f.write("exit 0", nil)
	f.must(f.Bootstrap(t.Context(), f.path))
	f.must(f.Kickstart(t.Context(), f.label))
}

func TestDomains(t *testing.T) {
	f := newFixture(t)
	desktop := f.Client
	user := fmt.Sprint("user/", os.Geteuid())
	launchdtest.Scene(t, f.env, "fail", "print", "125", "1")
	f.connect()
	if !strings.HasPrefix(desktop.Domain(), "gui/") || f.Domain() != user {
		t.Fatalf("domains = %s and %s", desktop.Domain(), f.Domain())
	}

	// A job loaded over ssh is still found after a desktop login.
	f.write("exec sleep 600", nil)
	f.must(f.Bootstrap(t.Context(), f.path))
	if status, err := desktop.Print(t.Context(), f.label); err != nil || status.Domain != user {
		t.Errorf("Print = %+v, %v", status, err)
	}
	f.must(desktop.Kickstart(t.Context(), f.label))
	f.must(desktop.Bootstrap(t.Context(), f.path))
	f.must(desktop.Bootout(t.Context(), f.label))
	if _, err := desktop.Print(t.Context(), f.label); !errors.Is(err, launchd.ErrNotLoaded) {
		t.Errorf("a copy is left: %v", err)
	}

	launchdtest.Scene(t, f.env, "no-domains")
	if _, err := launchd.ConnectWith(t.Context(), f.options()); !errors.Is(err, launchd.ErrUnavailable) || !strings.Contains(err.Error(), "status 112") {
		t.Errorf("Connect without a domain: %v", err)
	}
	if _, err := desktop.Print(t.Context(), f.label); err == nil || errors.Is(err, launchd.ErrNotLoaded) {
		t.Errorf("a lost domain says nothing of the job, but Print gave %v", err)
	}
}
