package supervisor

import (
	"context"
	"fmt"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Batch returns a context whose starts count as one command: each need is looked
// at once, and a task runs at most once. Make one for each command, and do not keep it.
func Batch(ctx context.Context) context.Context { return execute.Batch(ctx) }

// StartNeeds does for the daemon's needs what a launch of it would: it starts the
// daemons among them, and runs the tasks that are due.
func (s *Supervisor) StartNeeds(ctx context.Context) error {
	return public(s.daemon.StartNeeds(ctx, execute.GoalOf(ctx)))
}

// Exports returns the Spec's Exports with the ports filled in, and starts nothing.
// If a port has yet to be picked, it returns the other variables together with an
// error that matches [ErrPortUnknown].
func (s *Supervisor) Exports(context.Context) (map[string]string, error) {
	exports, unknown := s.daemon.Exports()
	if unknown != "" {
		return exports, fmt.Errorf("%w; start %s first", ErrPortUnknown, unknown)
	}
	return exports, nil
}

// Environ returns the variables that the Spec gives its program: those of its env
// files, its needs' exports, its Env and its port. It starts nothing.
func (s *Supervisor) Environ(context.Context) (map[string]string, error) { return s.daemon.Environ() }

// find returns a need as it was last started.
func (s *Supervisor) find(need toolctl.Need) (*execute.Daemon, error) {
	other, err := Find(s.spec.App, need.Name, need.Project, Options{StateDir: s.opts.StateDir, Backend: s.opts.Backend, Keeper: s.opts.Keeper, Timeouts: s.opts.Timeouts, Logger: s.opts.Logger})
	if err != nil {
		return nil, err
	}
	return other.daemon, nil
}

// describeNeeds names the needs of a running daemon that have failed.
func (s *Supervisor) describeNeeds(st *Status) {
	if st.PID == 0 {
		return
	}
	for _, need := range s.daemon.Needs() {
		record := need.Dir.Record()
		if record.State == instance.Failed || record.Crashed() && !record.Holder.Alive() || record.State == instance.Restarting && record.Program.Leader.PID == 0 {
			st.FailedNeeds = append(st.FailedNeeds, need.Name)
		}
	}
	if len(st.FailedNeeds) > 0 {
		st.Reason = strings.TrimPrefix(st.Reason+"; it needs "+strings.Join(st.FailedNeeds, " and ")+", which failed", "; ")
	}
}

func (s *Supervisor) reached(outcome execute.Outcome) {
	if s.opts.AsNeed != nil {
		if result, err := s.result(context.Background(), outcome, nil); err == nil {
			s.opts.AsNeed(result)
		}
	}
}
