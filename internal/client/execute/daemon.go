// Package execute changes an instance. It takes the operation lock and the claim,
// asks package plan what to do, and runs the steps.
package execute

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/journal"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
)

// Options are what a caller adds to a Spec.
type Options struct {
	// Backend is the one that was asked for, or "".
	Backend string
	// Keeper is the toolctl program, and Manifest the file that declares the Spec.
	Keeper, Manifest string
	// Capture, if not nil, runs before the restart of a native daemon that serves.
	Capture func(ctx context.Context, old instance.Record) (Reattach, error)
	// Needs are those that the caller gave, and Find returns any other.
	Needs []*Daemon
	Find  func(toolctl.Need) (*Daemon, error)
	// StoredNeeds, if not nil, are what its needs gave it at its last start.
	StoredNeeds instance.Needs
	// Reached, if not nil, is told when it was started for one that needs it.
	Reached func(Outcome)
	// Progress may be nil, and Logger may not.
	Progress func(waitingFor string)
	Logger   *slog.Logger
}

// Reattach gives a new daemon what was captured from the old.
type Reattach func(ctx context.Context, fresh instance.Record) error

// Daemon runs operations on one instance. It is safe for concurrent use.
type Daemon struct {
	in   *observe.Instance
	spec toolctl.Spec
	dir  instance.Dir
	opts Options
	// queue lets one of this process's callers at a time wait for the operation lock.
	queue chan struct{}
}

// New returns the Daemon of an instance.
func New(in *observe.Instance, opts Options) *Daemon {
	d := &Daemon{in: in, spec: in.Spec, dir: in.Dir, opts: opts, queue: make(chan struct{}, 1)}
	in.Needs = d.Needs
	return d
}

func (d *Daemon) progress(format string, args ...any) {
	if d.opts.Progress != nil {
		d.opts.Progress(fmt.Sprintf(format, args...))
	}
}

// logLines is how much of its output a StartError carries.
const logLines = 20

func (d *Daemon) startError(ctx context.Context, record instance.Record, reason string) error {
	failure := &StartError{Reason: reason, Name: d.spec.Name}
	if registry.Get(record.Backend).Journal && !record.Hosted {
		failure.Log, _ = journal.Since(ctx, d.in.JournalName(), record.Attempt, logLines)
	} else if record.Attempt != "" {
		failure.Log = logfile.Since(d.dir.Log(), record.Attempt, logLines)
	}
	return failure
}
