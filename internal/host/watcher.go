package host

import (
	"context"
	"os"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// maxWatcherPause bounds the pause between tries to start a watcher that keeps ending.
const maxWatcherPause = time.Minute

// keepWatcher starts, unless it runs, the process that restarts a daemon with StaleAtOnce,
// after a start by the manager and after that process has died. It is a client,
// so toolctl runs it and no daemon links it.
func (e *Engine) keepWatcher(ctx context.Context) {
	e.mu.Lock()
	launch := e.cfg.Launch
	e.mu.Unlock()
	if launch.Spec.OnStale != toolctl.StaleAtOnce || !e.cfg.Launched || launch.Keeper == "" {
		return
	}
	pause := time.Duration(0)
	if e.Claimed {
		pause = checkEvery // the client starts one
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		if _, running := e.cfg.Dir.Watcher(); running {
			pause = checkEvery
			continue
		}
		pause = min(max(2*pause, checkEvery), maxWatcherPause)
		args := []string{launch.Keeper, instance.WatcherCommand, instance.StartWatcherFlag, string(e.cfg.Dir)}
		if _, err := proc.Start(proc.Command{Path: args[0], Args: args, Dir: "/", Env: os.Environ(), Files: []*os.File{nil, nil, os.Stderr}}); err != nil {
			e.cfg.Logger.Warn("the daemon will not restart when its files change", "error", err)
		}
	}
}
