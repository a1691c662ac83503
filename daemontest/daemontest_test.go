package daemontest_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
	"github.com/toolctl-dev/toolctl/daemontest"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func TestRunServesUntilItsTestEnds(t *testing.T) {
	stopped := false
	t.Run("daemon", func(t *testing.T) {
		conn := daemontest.Run(t, daemon.Config{
			Spec: toolctl.Spec{App: "test", Name: "d", Port: toolctl.AutoPort()},
			Start: func(_ context.Context, d *daemon.Daemon) error {
				d.OnStop(func(context.Context) error { stopped = true; return nil })
				daemon.Handle(d, "settings", func(_ context.Context, fail bool) (string, error) {
					if fail {
						return "", errors.New("as asked")
					}
					return fmt.Sprint(d.Spec().StopTimeout, d.Port() >= toolctl.AutoPort().Min), nil
				})
				return nil
			},
		})
		if got, err := supervisor.Call[string](t.Context(), conn, "settings", false); got != "10s true" {
			t.Errorf("%q, %v", got, err)
		}
		for want, call := range map[supervisor.CallCode][2]any{
			supervisor.CallFailed: {"settings", true}, supervisor.CallBadRequest: {"settings", 3}, supervisor.CallUnknownMethod: {"other", true},
		} {
			_, err := supervisor.Call[string](t.Context(), conn, call[0].(string), call[1])
			if failure, ok := errors.AsType[*supervisor.CallError](err); !ok || failure.Code != want {
				t.Errorf("got %#v, want the code %s", err, want)
			}
		}
	})
	if !stopped {
		t.Error("the daemon still runs")
	}
}

// fatal keeps the message with which a helper ends a test.
type fatal struct {
	testing.TB
	message string
}

func (f *fatal) Fatalf(format string, args ...any) {
	f.message = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestRunFailsItsTestWithTheErrorOfStart(t *testing.T) {
	f, done := &fatal{TB: t}, make(chan struct{})
	go func() {
		defer close(done)
		daemontest.Run(f, daemon.Config{
			Spec:  toolctl.Spec{App: "test", Name: "d"},
			Start: func(context.Context, *daemon.Daemon) error { return errors.New("no database") },
		})
	}()
	if <-done; !strings.Contains(f.message, "no database") {
		t.Errorf("got %q", f.message)
	}
}

func TestNewRunsAProcessUntilItsTestEnds(t *testing.T) {
	var process proc.ID
	t.Run("daemon", func(t *testing.T) {
		spec := toolctl.Spec{App: "hello", Name: "greeter", Command: []string{daemontest.Build(t, "../examples/hello/hellod")}, Native: true}
		s := daemontest.New(t, spec, supervisor.Options{Timeouts: supervisor.Timeouts{Handshake: time.Minute}})
		result, err := s.Start(t.Context())
		if err != nil || result.Status.Backend != "detached" {
			t.Fatalf("%+v, %v", result, err)
		}
		if process, err = proc.Identify(result.Status.PID); err != nil {
			t.Fatal(err)
		}
	})
	if process.Alive() {
		t.Error("the daemon still runs")
	}
}
