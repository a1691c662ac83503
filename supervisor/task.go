package supervisor

import (
	"context"
	"time"

	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Kind tells a task from a daemon, whose Kind is empty.
type Kind string

// KindTask is the Kind of a task.
const KindTask Kind = "task"

// The states of a task, beside Failed.
const (
	Due     State = "due"
	Running State = "running"
	Done    State = "done"
)

// taskStatus describes a task, and finds out whether it is due.
func (s *Supervisor) taskStatus(ctx context.Context, seen observe.Observation) Status {
	last := s.dir.TaskRun()
	st := s.lastRunStatus(last, seen)
	if st.State == Done && (!s.spec.RunsAtEachLaunch() || last.Started.IsZero()) {
		if why := s.daemon.Due(ctx, last, time.Now(), false); why != "" {
			st.State, st.Reason = Due, why
		}
	}
	return st
}

// WhyDue says why a start of the task, or of a daemon that needs it, would run it
// now, or returns "". Unlike Status, it also answers for a task that has failed or
// has a schedule. A task that runs at each launch, or is running, is not due.
func (s *Supervisor) WhyDue(ctx context.Context) string {
	if _, held, _ := s.dir.Holder(); held || s.spec.Task == nil || s.spec.RunsAtEachLaunch() {
		return ""
	}
	return s.daemon.Due(ctx, s.dir.TaskRun(), time.Now(), false)
}

// lastRunStatus describes a task by its last run, and by its keeper while it runs.
func (s *Supervisor) lastRunStatus(last instance.TaskRun, seen observe.Observation) Status {
	if seen.Held && seen.Record.State != instance.Unresponsive {
		seen.Record.State = instance.Running
	}
	st := s.describe(seen.Record, seen.Held)
	if st.Restarts, st.LastRun = 0, last.Started.Truncate(time.Second); seen.Held {
		return st
	}
	st.State, st.Reason = Done, ""
	if st.LastResult = last.Problem(); last.Succeeded() {
		st.LastResult = "succeeded"
	}
	if problem := last.Problem(); problem != "" {
		st.State, st.Reason = Failed, problem
	}
	return st
}
