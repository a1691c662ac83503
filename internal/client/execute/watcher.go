package execute

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// watcherTimeout bounds the wait for a watcher to start, and to end.
const watcherTimeout = 5 * time.Second

// StartWatcher starts, unless it runs, the process that restarts a daemon with
// StaleAtOnce. It is a worker, so that it outlives the daemon and its unit.
func StartWatcher(ctx context.Context, dir instance.Dir) error {
	launch, _ := dir.Launch()
	if _, running := dir.Watcher(); running || launch.Spec.OnStale != toolctl.StaleAtOnce {
		return nil
	}
	env := append(os.Environ(), instance.Environ(launch.Base, launch.Passed, launch.Nix)...)
	worker, err := spawn.Start(ctx, spawn.Command{
		Argv: []string{launch.Keeper, instance.WatcherCommand, string(dir)}, Dir: "/", Env: env, Backend: spawn.Backend(launch.Backend),
	})
	if err != nil {
		return err
	}
	// A stop that follows has to find it.
	ctx, cancel := context.WithTimeout(ctx, watcherTimeout)
	defer cancel()
	for {
		status, err := worker.Status()
		if watcher, _ := dir.Watcher(); watcher.Process.PID != 0 {
			return nil
		} else if err == nil && status.State != spawn.Running {
			return fmt.Errorf("%s %s has ended; upgrade that toolctl", launch.Keeper, instance.WatcherCommand)
		}
		if err := observe.Sleep(ctx, 2*time.Millisecond); err != nil {
			return err
		}
	}
}

// startWatcher follows each call that may have launched the daemon, with success or not.
func (d *Daemon) startWatcher(ctx context.Context) {
	if d.spec.OnStale != toolctl.StaleAtOnce || ctx.Err() != nil || d.isStopped() {
		return
	}
	if err := StartWatcher(ctx, d.dir); err != nil {
		d.opts.Logger.Warn(d.spec.Name+" will not restart when its files change", "error", err)
	}
}

// isStopped reports whether the daemon neither runs, listens nor has failed.
func (d *Daemon) isStopped() bool {
	_, held, _ := d.dir.Holder()
	state := d.dir.Record().State
	return !held && (state == "" || state == instance.Stopped)
}

// stopWatcher ends the watcher, and waits until it is gone.
func (d *Daemon) stopWatcher(ctx context.Context) error {
	watcher, running := d.dir.Watcher()
	if !running || !watcher.Process.Local() || watcher.Process == proc.Self() {
		return nil
	}
	// It has nothing to save, and the next operation takes over what it has begun.
	if err := watcher.Process.Signal(syscall.SIGKILL); err != nil && !errors.Is(err, proc.ErrGone) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, watcherTimeout)
	defer cancel()
	return watcher.Process.Wait(ctx)
}
