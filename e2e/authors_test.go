package e2e

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemontest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// witnessSpec is the Spec that a native witness gives itself, but for Native.
func (w *world) witnessSpec() toolctl.Spec {
	return toolctl.Spec{App: "witness", Name: "native", Command: []string{testenv.Bin("witness"), "-dir", w.root, "-native"}}
}

func TestForgottenNativeIsNamed(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		spec, opts := w.witnessSpec(), supervisor.Options{Keeper: testenv.Bin("toolctl"), Timeouts: supervisor.Timeouts{Handshake: time.Minute}}
		spec.Ready.Kind = toolctl.ProbeNotify
		if _, err := daemontest.New(w, spec, opts).Start(w.Context()); err == nil || !strings.Contains(err.Error(), "Spec.Native") {
			w.Errorf("with the daemon's own name: %v", err)
		}
		spec.Name = "other" // so the program finds a lock of its own, and runs
		conn, err := daemontest.New(w, spec, opts).Connect(w.Context())
		if err == nil {
			defer conn.Close()
			_, err = supervisor.Call[string](w.Context(), conn, "line", "pid")
		}
		if err == nil || !strings.Contains(err.Error(), "Spec.Native") {
			w.Errorf("with another name: %v", err)
		}
	})
}

func TestOptionsSetTheTimeouts(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		spec := w.witnessSpec()
		spec.Native = true
		opts := supervisor.Options{StateDir: w.state, Timeouts: supervisor.Timeouts{Handshake: time.Minute}}
		resume, started := w.setControlFile("stall", ""), make(chan error, 1)
		first := daemontest.New(w, spec, opts)
		go func() { _, err := first.Start(w.Context()); started <- err }()
		w.awaitJournal("start", 1)
		opts.Timeouts.Lock = time.Millisecond
		if err := must(supervisor.New(spec, opts)).Stop(w.Context()); !errors.As(err, new(*supervisor.BusyError)) {
			w.Errorf("a stop during the start: %v", err)
		}
		resume()
		w.check(<-started)
		opts.Timeouts.Kill = -1
		if _, err := supervisor.New(spec, opts); err == nil {
			w.Error("a negative timeout is accepted")
		}
	})
}
