package execute

import (
	"context"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Code returns the key of a launch made now, and a detailed report on the code
// that the daemon runs. If none runs, the report is on what a launch would run.
func (d *Daemon) Code(ctx context.Context) (stalekey.Key, stalekey.Report, error) {
	in, err := d.in.KeyInput(d.capturedPath())
	if err != nil {
		return stalekey.Key{}, stalekey.Report{}, err
	}
	key := stalekey.Compute(ctx, in)
	if d.spec.Task != nil {
		return key, stalekey.Report{}, nil
	}
	seen, err := d.in.Observe(ctx, false)
	if err != nil {
		return key, stalekey.Report{}, err
	}
	defer seen.Close()
	if seen.Held && seen.Record.Tracks {
		if report, err := d.in.Code(ctx, seen, true); err == nil && report.Running {
			return key, report, nil
		}
	}
	report := stalekey.Track(ctx, in, key, nil).Report(true)
	report.Untracked = seen.Held && seen.Record.State.Serving() && !seen.Record.Tracks && len(report.Files) > 0
	return key, report, nil
}

// maxReplaced bounds the builds that a launch remembers.
const maxReplaced = 32

// noteReplacedBuild keeps the list of Nix builds that a start does not go back
// to, when a launch takes a new PATH. A daemon that is not running has none.
func (o *operation) noteReplacedBuild(ctx context.Context, seen observe.Observation, last instance.Launch, next *instance.Launch) {
	if next.Replaced = nil; !seen.Held {
		return
	}
	next.Replaced = last.Replaced
	if last.Base["PATH"] == next.Base["PATH"] {
		return
	}
	old, _ := o.in.Key(ctx, last.Base["PATH"]) // the launch has just read the same files
	if builds := old.Builds(); builds != "" && !slices.Contains(next.Replaced, builds) {
		next.Replaced = append(slices.Clone(next.Replaced[max(0, len(next.Replaced)-maxReplaced):]), builds)
	}
}
