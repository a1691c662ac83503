package supervisor

import (
	"cmp"
	"context"
	"fmt"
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
		if s.spec.Scheduled() && !running && (st.State != Failed || s.stoppedSince(st.LastRun)) {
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
	if !running && st.State != Failed {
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

// stoppedSince reports whether the history ends with a stop after the given time.
func (s *Supervisor) stoppedSince(t time.Time) bool {
	events, _ := s.History()
	return len(events) > 0 && events[len(events)-1].State == Stopped && events[len(events)-1].Time.After(t)
}
