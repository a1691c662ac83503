package host

import (
	"context"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Track reads the imports of a launch with the given key. Call it before the
// exec, and [Engine.Follow] after it.
func (e *Engine) Track(launch instance.Launch, key stalekey.Key, program instance.Program) *stalekey.Tracker {
	return stalekey.Track(e.ctx, e.cfg.Dir.KeyInput(launch.Spec, program.Declared, launch.Base["PATH"]), key, program.Env)
}

// Follow has a tracker look at the processes below root until ctx ends. Daemons
// and workers that they start through toolctl are not part of this one.
func Follow(ctx context.Context, tracker *stalekey.Tracker, root proc.ID) {
	tracker.Follow(ctx, proc.Family{Root: root, Foreign: func(id proc.ID) bool {
		own, _ := root.Getenv(instance.EnvSpawn)
		spawn, detached := id.Getenv(instance.EnvSpawn)
		return detached && spawn != own
	}})
}

// SetTracker makes a tracker the one that answers clients. Nil answers that
// nothing has changed.
func (e *Engine) SetTracker(tracker *stalekey.Tracker) {
	e.tracker.Store(tracker)
	e.Amend(func(r *instance.Record) { r.Tracks = tracker != nil })
}
