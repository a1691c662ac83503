package supervisor

import (
	"context"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/onchange"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// ChangeOptions are those of [Supervisor.RestartOnChange], and all optional.
type ChangeOptions struct {
	// Reload returns the Supervisor for the Spec as it is now, for a Spec that
	// comes from the file in Options.Manifest. After an error nothing is
	// restarted until the next change. Nil, without an error, ends the watch.
	Reload func(context.Context) (*Supervisor, error)
	// Restarted is told of each restart, and of each that fails. If a change
	// after a failure leaves nothing to restart, it is told of that, as Adopted.
	Restarted func(Result, error)
	// Problems is told whenever the list changes of what keeps restarts from
	// happening, such as a file that the daemon writes itself.
	Problems func([]string)
}

// RestartOnChange does in this process what [toolctl.StaleAtOnce] does in the
// background, until ctx ends. It calls [Supervisor.RestartIfStale] after each
// burst of changes to the files of the daemon, or of the tasks in Options.Needs.
// A change also starts a daemon that has failed, but never one that is stopped.
func (s *Supervisor) RestartOnChange(ctx context.Context, opts ChangeOptions) {
	current := s
	onchange.Run(ctx, s.daemon, onchange.Config{
		Load: func(ctx context.Context) (*execute.Daemon, error) {
			if opts.Reload == nil {
				return s.daemon, nil
			}
			next, err := opts.Reload(ctx)
			if next == nil || err != nil {
				return nil, err
			}
			current = next
			return next.daemon, nil
		},
		Restarted: func(outcome execute.Outcome, err error) {
			if opts.Restarted != nil {
				opts.Restarted(current.result(ctx, outcome, err))
			}
		},
		Problems: func(problems []string) {
			if opts.Problems != nil {
				opts.Problems(problems)
			}
		},
	})
}

// watcherNotes says what keeps a daemon with StaleAtOnce from being restarted.
func (s *Supervisor) watcherNotes(record instance.Record) []string {
	if s.spec.OnStale != toolctl.StaleAtOnce {
		return nil
	}
	watcher, _ := s.dir.Watcher()
	if watcher.Failure != "" && watcher.Attempt == record.Attempt && record.State != instance.Failed {
		return append(watcher.Problems, watcher.Failure)
	}
	return watcher.Problems
}
