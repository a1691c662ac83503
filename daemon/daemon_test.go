package daemon_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// fixture runs Main in the test's own process.
type fixture struct {
	*testing.T
	cfg    daemon.Config
	client *supervisor.Supervisor
	exit   func() daemon.Exit
	cancel context.CancelFunc
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// run returns once the daemon is ready or has ended.
func run(t *testing.T, cfg daemon.Config) *fixture {
	cfg.Spec.App, cfg.Spec.Name, cfg.Spec.Command, cfg.Spec.Native = "test", "d", []string{"/bin/sh"}, true
	cfg.StateDir = testenv.ShortDir(t)
	f := &fixture{T: t, cfg: cfg, client: must(supervisor.New(cfg.Spec, supervisor.Options{StateDir: cfg.StateDir}))}
	ready, ended := make(chan struct{}), make(chan struct{})
	cfg.AfterReady = func(ctx context.Context, d *daemon.Daemon) error {
		if close(ready); f.cfg.AfterReady != nil {
			return f.cfg.AfterReady(ctx, d)
		}
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	var exit daemon.Exit
	go func() {
		defer close(ended)
		exit = daemon.Main(ctx, cfg)
	}()
	f.cancel, f.exit = cancel, func() daemon.Exit { <-ended; return exit }
	t.Cleanup(func() { cancel(); <-ended })
	select {
	case <-ready:
	case <-ended:
	}
	return f
}

func (f *fixture) expectExit(cause daemon.Cause, code int) {
	f.Helper()
	if exit := f.exit(); exit.Cause != cause || exit.Code() != code {
		f.Fatalf("it ended as %s with status %d, want %s", exit, exit.Code(), cause)
	}
}

func (f *fixture) attach() *supervisor.Conn {
	conn := must(f.client.Attach(f.Context()))
	f.Cleanup(func() { conn.Close() })
	return conn
}

func handling[Req, Resp any](f func(context.Context, Req) (Resp, error)) func(context.Context, *daemon.Daemon) error {
	return func(_ context.Context, d *daemon.Daemon) error {
		daemon.Handle(d, "method", f)
		return nil
	}
}

func TestLoserTouchesNothingAndSucceeds(t *testing.T) {
	f := run(t, daemon.Config{})
	record := filepath.Join(f.client.Dir(), "record.json")
	before := must(os.Stat(record))
	f.cfg.Start = func(context.Context, *daemon.Daemon) error { return errors.New("a second daemon has started") }
	if exit := daemon.Main(t.Context(), f.cfg); exit.Cause != daemon.AlreadyRunning || exit.Code() != 0 || !os.SameFile(before, must(os.Stat(record))) {
		t.Fatal(exit)
	}
	if err := f.attach().Ping(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func TestCallsAreTypedAndErrorsLeaveTheConnectionUsable(t *testing.T) {
	conn := run(t, daemon.Config{Start: handling(func(_ context.Context, count int) (string, error) {
		switch count {
		case -1:
			return "", errors.New("too few")
		case -2:
			return "", daemon.ErrRetry
		}
		return strings.Repeat("x", count), nil
	})}).attach()
	for want, call := range map[string]func() (string, error){
		"too few":      func() (string, error) { return supervisor.Call[string](t.Context(), conn, "method", -1) },
		"not stopping": func() (string, error) { return supervisor.Call[string](t.Context(), conn, "method", -2) },
		"too large":    func() (string, error) { return supervisor.Call[string](t.Context(), conn, "method", 5<<20) },
		"does not fit": func() (string, error) { return supervisor.Call[string](t.Context(), conn, "method", "three") },
		"no method":    func() (string, error) { return supervisor.Call[string](t.Context(), conn, "other", 3) },
	} {
		if _, err := call(); !errors.As(err, new(*supervisor.CallError)) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if got, err := supervisor.Call[string](t.Context(), conn, "method", 3); got != "xxx" {
		t.Fatalf("%q, %v", got, err)
	}
}

func TestHandlerEndsWhenItsClientGivesUp(t *testing.T) {
	ctx, giveUp := context.WithCancel(t.Context())
	ended := make(chan struct{})
	conn := run(t, daemon.Config{Start: handling(func(ctx context.Context, _ int) (int, error) {
		giveUp()
		<-ctx.Done()
		close(ended)
		return 0, nil
	})}).attach()
	if _, err := supervisor.Call[int](ctx, conn, "method", 0); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	<-ended
}

func TestTeardownAnswersAndThenCleansUpInReverse(t *testing.T) {
	var order []string
	var f *fixture
	f = run(t, daemon.Config{Start: func(running context.Context, d *daemon.Daemon) error {
		for _, name := range []string{"first", "second"} {
			d.OnStop(func(context.Context) error { order = append(order, name); return nil })
		}
		daemon.Handle(d, "method", func(ctx context.Context, _ int) (string, error) {
			f.cancel()
			<-running.Done()
			order = append(order, "request")
			return "answer", ctx.Err()
		})
		return nil
	}})
	if got, err := supervisor.Call[string](t.Context(), f.attach(), "method", 0); got != "answer" {
		t.Fatalf("%q, %v", got, err)
	}
	if f.expectExit(daemon.Stopped, 0); !slices.Equal(order, []string{"request", "second", "first"}) {
		t.Fatal(order)
	}
}

func TestOnlyErrRetrySendsACallToTheNextDaemon(t *testing.T) {
	for want, verdict := range map[string]func(context.Context) error{
		"the daemon stopped in the middle of method": context.Context.Err,
		supervisor.ErrNotRunning.Error():             context.Cause, // there is no next one
	} {
		var f *fixture
		f = run(t, daemon.Config{Start: func(_ context.Context, d *daemon.Daemon) error {
			daemon.Handle(d, "method", func(ctx context.Context, _ int) (int, error) {
				ctx, cancel := d.UntilStopping(ctx)
				defer cancel()
				f.cancel()
				<-ctx.Done()
				return 0, verdict(ctx)
			})
			return nil
		}})
		if _, err := supervisor.Call[int](t.Context(), f.attach(), "method", 0); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestStreamsPassHalfCloses(t *testing.T) {
	f := run(t, daemon.Config{Start: func(_ context.Context, d *daemon.Daemon) error {
		listener := d.Listener()
		go func() {
			conn := must(listener.Accept())
			defer conn.Close()
			fmt.Fprint(conn, must(io.Copy(io.Discard, conn)))
		}()
		return nil
	}})
	var out strings.Builder
	if err := f.client.Stdio(t.Context(), "", strings.NewReader(strings.Repeat("x", 1<<20)), &out); err != nil || out.String() != "1048576" {
		t.Fatalf("%q, %v", out.String(), err)
	}
}

func TestLifetimes(t *testing.T) {
	t.Run("idle", func(t *testing.T) {
		asked := 0
		f := run(t, daemon.Config{Lifetime: daemon.Lifetime{Idle: time.Millisecond, Busy: func() bool { asked++; return asked < 5 }}})
		if f.expectExit(daemon.Idle, 0); asked < 5 {
			t.Fatalf("it left while it was busy, after %d questions", asked)
		}
	})
	t.Run("pid", func(t *testing.T) {
		owner := exec.Command("cat")
		input := must(owner.StdinPipe())
		must(0, owner.Start())
		f := run(t, daemon.Config{Lifetime: daemon.Lifetime{PID: owner.Process.Pid}})
		must(0, errors.Join(f.attach().Ping(t.Context()), input.Close(), owner.Wait()))
		f.expectExit(daemon.Unbound, 0)
	})
	t.Run("directory", func(t *testing.T) {
		dir := t.TempDir()
		f := run(t, daemon.Config{Lifetime: daemon.Lifetime{Dir: dir}})
		must(0, os.Remove(dir))
		f.expectExit(daemon.Unbound, 0)
	})
	t.Run("stop", func(t *testing.T) {
		f := run(t, daemon.Config{})
		must(0, f.client.Stop(t.Context()))
		f.expectExit(daemon.Stopped, 0)
		if _, err := f.client.Attach(t.Context()); !errors.Is(err, supervisor.ErrNotRunning) {
			t.Fatal(err)
		}
	})
}

func TestFailuresAreTypedAndRecorded(t *testing.T) {
	fault := errors.New("the disk is on fire")
	fail := func(context.Context, *daemon.Daemon) error { return fault }
	for name, cfg := range map[string]daemon.Config{
		"at the start":    {Start: fail},
		"after readiness": {AfterReady: fail},
		"of health":       {Health: func(context.Context) error { return fault }, Spec: toolctl.Spec{Health: toolctl.Health{Every: time.Millisecond}}},
	} {
		f := run(t, cfg)
		f.expectExit(daemon.Failed, 1)
		if st := must(f.client.Status(t.Context())); !errors.Is(f.exit().Err, fault) || st.State != supervisor.Failed || !strings.Contains(st.Reason, fault.Error()) {
			t.Errorf("%s: %s, %+v", name, f.exit(), st)
		}
	}
}

func TestManagerHearsOfReadinessStatusWatchdogAndStop(t *testing.T) {
	path := filepath.Join(testenv.ShortDir(t), "notify")
	manager := must(notify.Listen(path))
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "3600000000")
	f := run(t, daemon.Config{Start: func(_ context.Context, d *daemon.Daemon) error {
		d.SetStatus("loading\nREADY=1")
		return nil
	}})
	if m := <-manager.Messages(); m.Ready || *m.Status != `loading\nREADY=1` {
		t.Fatalf("first: %+v", m)
	}
	if ready, dog := <-manager.Messages(), <-manager.Messages(); !ready.Ready || !dog.Watchdog {
		t.Fatalf("then: %+v, %+v", ready, dog)
	}
	if f.cancel(); !(<-manager.Messages()).Stopping {
		t.Fatal("it did not say that it stops")
	}
}

func TestWatchdogOfAnotherProcessIsNotFed(t *testing.T) {
	path := filepath.Join(testenv.ShortDir(t), "notify")
	manager := must(notify.Listen(path))
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "3600000000")
	t.Setenv("WATCHDOG_PID", "1")
	f := run(t, daemon.Config{})
	f.cancel()
	f.exit() // which waits for the first ping
	if err := notify.Send(path, "STATUS=end"); err != nil {
		t.Fatal(err)
	}
	for m := <-manager.Messages(); m.Status == nil; m = <-manager.Messages() {
		if m.Watchdog {
			t.Fatal("it sent WATCHDOG=1")
		}
	}
}

// The package boundary is the staleKey's: what a daemon links, it is restarted for.
func TestDaemonLinksNoClientCode(t *testing.T) {
	for _, goos := range []string{"linux", "darwin"} {
		list := exec.Command("go", "list", "-deps", ".", "./store")
		list.Env = append(os.Environ(), "GOOS="+goos)
		packages := strings.Fields(string(must(list.Output())))
		if !slices.Contains(packages, "github.com/toolctl-dev/toolctl/internal/host") {
			t.Fatalf("the list is not the daemon's: %v", packages)
		}
		for _, name := range packages {
			for _, client := range []string{"/supervisor", "/units", "/launchd", "/manifest", "dbus", "toml", "/cli", "plist", "net/http"} {
				if strings.Contains(name, client) {
					t.Errorf("on %s a daemon links %s", goos, name)
				}
			}
		}
	}
}
