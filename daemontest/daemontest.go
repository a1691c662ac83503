// Package daemontest runs a daemon for a test. Each has a state directory of its
// own and no service manager, so tests can run in parallel and leave the user's
// daemons alone. The daemon is stopped when its test ends.
package daemontest

import (
	"context"
	"log/slog"
	"os/exec"
	"path"
	"path/filepath"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Run runs a daemon in the test's own process, and returns a connection once it
// is ready. Coverage, the race detector and a debugger see its handlers. The test
// fails if the daemon does. The Spec needs only App and Name.
//
// As [daemon.Main] always does, it takes SIGINT and SIGTERM while it runs.
func Run(t testing.TB, cfg daemon.Config) *supervisor.Conn {
	t.Helper()
	if cfg.Spec.Native = true; len(cfg.Spec.Command) == 0 {
		cfg.Spec.Command = []string{"/bin/sh"} // it is never launched, and quick to hash
	}
	if cfg.StateDir == "" {
		cfg.StateDir = t.TempDir()
	}
	if cfg.Logger == nil {
		cfg.Logger = logger(t)
	}
	client, err := supervisor.New(cfg.Spec, supervisor.Options{StateDir: cfg.StateDir, Backend: spawn.Detached, Logger: cfg.Logger})
	if err != nil {
		t.Fatal(err)
	}
	ready, ended, afterReady := make(chan struct{}), make(chan struct{}), cfg.AfterReady
	cfg.AfterReady = func(ctx context.Context, d *daemon.Daemon) error {
		if close(ready); afterReady == nil {
			return nil
		}
		return afterReady(ctx, d)
	}
	ctx, stop := context.WithCancel(context.Background())
	var exit daemon.Exit
	go func() {
		defer close(ended)
		exit = daemon.Main(ctx, cfg)
	}()
	select {
	case <-ready:
	case <-ended:
		stop()
		t.Fatalf("the daemon did not become ready: %s", exit)
	}
	t.Cleanup(func() {
		stop()
		if <-ended; exit.Err != nil {
			t.Errorf("the daemon has %s", exit)
		}
	})
	conn, err := client.Attach(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

// New returns the Supervisor of a daemon that runs as a process of its own, for
// tests of starts, crashes and upgrades. It starts nothing. When the test ends,
// the daemon and its workers are stopped, and a failed test shows its log.
func New(t testing.TB, spec toolctl.Spec, opts supervisor.Options) *supervisor.Supervisor {
	t.Helper()
	if opts.StateDir == "" {
		opts.StateDir = t.TempDir()
	}
	if opts.Backend == "" {
		opts.Backend = spawn.Detached
	}
	if opts.Logger == nil {
		opts.Logger = logger(t)
	}
	s, err := supervisor.New(spec, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 2*s.Spec().StopTimeout+time.Minute)
		defer cancel()
		if err := s.Kill(ctx); err != nil {
			t.Errorf("cannot stop %s: %v", spec.Name, err)
		}
		if t.Failed() {
			t.Logf("the log of %s:", spec.Name)
			_ = s.Logs(ctx, t.Output(), supervisor.LogOptions{Last: 100}) // it may never have run
		}
	})
	return s
}

// Build compiles a main package, such as "./cmd/mytool", with any flags of
// "go build", and returns the program's path.
func Build(t testing.TB, pkg string, flags ...string) string {
	t.Helper()
	name := path.Base(pkg)
	if dir, err := filepath.Abs(pkg); err == nil && (name == "." || name == "..") {
		name = filepath.Base(dir)
	}
	program := filepath.Join(t.TempDir(), name)
	build := exec.CommandContext(t.Context(), "go", append(append([]string{"build", "-o", program}, flags...), pkg)...)
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("cannot build %s: %v\n%s", pkg, err, out)
	}
	return program
}

func logger(t testing.TB) *slog.Logger { return slog.New(slog.NewTextHandler(t.Output(), nil)) }
