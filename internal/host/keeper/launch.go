package keeper

import (
	"context"
	"path/filepath"

	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/fdstore"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// newRun prepares a run of a launch as it is on disk now. It leaves the record alone.
func (k *keeper) newRun(launch instance.Launch, port int) (*run, error) {
	current := launch.Inherit(k.environ())
	current.Needs = current.Needs.Current()
	program, err := current.Resolve(port)
	if err != nil {
		return nil, err
	}
	r := &run{
		spec: program.Spec, program: program, terminal: k.terminal, ownSession: k.programLeadsSession() || k.terminal != nil,
		reports: &reports{k: k, shown: true}, target: probe.For(program.Spec, port, instance.Environ(program.Env)),
	}
	r.target.Sharers = r.sharers
	// Before the exec: a program that changes in between then looks stale, where
	// the other order would leave old code running that looks fresh.
	r.key = k.cfg.Dir.Key(k.Context(), program.Spec, program.Declared, launch.Base["PATH"])
	r.tracker = k.Track(launch, r.key, program)
	return r, nil
}

// start runs the program. The run is told to end when the keeper is.
func (k *keeper) start(r *run) error {
	if err := r.prepareProbe(k.Context()); err != nil {
		return err
	}
	err := k.runs.add(r, filepath.Dir(k.Record().Control), func(alone bool) error {
		var record func(proc.ID)
		if platform.MacOS {
			// No signal follows the keeper's death there, and only the record leads to the program's session.
			record = func(id proc.ID) { k.recordGroup(r, proc.GroupOf(id), alone) }
		}
		err := k.store.Use(func(stored []fdstore.Entry) error { return r.start(k.Sockets(), stored, alone, record) })
		if err != nil && record != nil {
			k.recordGroup(r, proc.Group{}, alone)
		}
		return err
	})
	if err != nil {
		return err
	}
	go r.copyOutput(k.log, k.echo)
	host.Follow(r.Context, r.tracker, r.child.ID)
	forget := context.AfterFunc(k.Context(), func() { r.Send(policy.Event{Kind: policy.StopRequested, Err: k.Ending()}) })
	context.AfterFunc(r.Context, func() { forget() })
	return nil
}

// recordGroup saves the group of a new run, or with the zero Group removes it.
func (k *keeper) recordGroup(started *run, group proc.Group, alone bool) {
	k.Amend(func(r *instance.Record) {
		switch {
		case alone:
			r.Program, r.Port = group, started.target.Port
		case group == proc.Group{}:
			r.Others = nil
		default:
			r.Others = []proc.Group{group}
		}
	})
	k.Save()
}
