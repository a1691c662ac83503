package supervisor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Scheduled is the state of a task whose schedule is armed, unless it is running or its last run failed.
const Scheduled State = "scheduled"

// describeSchedule adds the task's timer to its status. It shows one that is armed even if the Spec
// has lost its schedule since.
func (s *Supervisor) describeSchedule(ctx context.Context, st *Status) {
	slots, known := s.dir.Slots()
	if !known && !s.spec.Scheduled() {
		return
	}
	backends := s.in.Backends()
	defer backends.Close()
	timer, running := s.in.Timer(ctx, backends), st.KeeperPID != 0
	st.Schedule = s.spec.Task.Schedule
	if !timer.Armed {
		if s.spec.Scheduled() && !running && (st.State != Failed || s.stoppedSinceFailure()) {
			st.State, st.Reason = Stopped, ""
			// Only root removes a system timer, and leaves the account's files alone.
			if known && !slots.System && !s.isBeingDisarmed() {
				st.Reason = "its timer has ended, as at a reboot or a logout"
			}
		}
		return
	}
	if !known { // the timer was started by its manager, and has not fired yet
		slots.Schedule, slots.Handled = st.Schedule, time.Now()
	}
	st.Backend, st.BackendReason, st.Unit = spawn.Backend(timer.Backend), timer.Why, timer.Unit
	st.NextRun, st.Stale = slots.NextRun(time.Now(), running).Truncate(time.Second), Fresh
	if slots.Schedule != st.Schedule {
		st.Stale, st.StaleReasons = Stale, []string{fmt.Sprintf("schedule changed from %q to %q", slots.Schedule, cmp.Or(st.Schedule, "none"))}
		st.Schedule = slots.Schedule
	}
	if !running && (st.State != Failed || s.stoppedSinceFailure()) {
		st.State, st.Reason = Scheduled, ""
		if slots.Armed.After(st.Since) {
			st.Since = slots.Armed.Truncate(time.Second)
		}
	}
}

// isBeingDisarmed reports whether a stop is under way, or has removed the slots since they were read.
func (s *Supervisor) isBeingDisarmed() bool {
	lease, _ := s.dir.Lease()
	_, known := s.dir.Slots()
	return lease.Reason == instance.Stop || !known
}

// stoppedSinceFailure reports whether the history has a stop after the last run.
func (s *Supervisor) stoppedSinceFailure() bool {
	events, _ := s.History()
	for _, event := range slices.Backward(events) {
		if event.State == Stopped || event.State == Failed || event.State == Running {
			return event.State == Stopped
		}
	}
	return false
}
