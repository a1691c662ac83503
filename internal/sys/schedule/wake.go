package schedule

import "time"

// A timer only wakes a process, and the rules in this file decide whether the task runs. So timers
// that fire late, twice or right after a run all give the same runs. The rules work on one stored
// time, handled: each slot up to it has been run or skipped, or came before the schedule was armed.

// tolerance is how far a timer may be from a slot and still count as on time.
func (s Schedule) tolerance() time.Duration {
	if s.Every > 0 {
		return min(s.Every/4, 5*time.Second)
	}
	return 5 * time.Second
}

// longestWait is how early a timer may be. An interval counts from a late run, so a
// timer with a fixed rate, as launchd's, then seems early by as much.
func (s Schedule) longestWait() time.Duration {
	if s.Every > 0 {
		return min(s.Every/4, time.Minute)
	}
	return s.tolerance()
}

// Decision says what a process that a timer has woken does.
type Decision struct {
	// Run says whether the task runs, after a pause of Wait if the timer was a little early.
	Run  bool
	Wait time.Duration
	// Missed is the first slot that has passed without a run, if this run makes up for it.
	Missed time.Time
	// Handled is the time to store.
	Handled time.Time
}

// Wake decides what to do at the time now, whose time zone is that of the schedule.
func (s Schedule) Wake(handled, now time.Time) Decision {
	if handled.Sub(now) > day || s.Every > 0 && handled.Sub(now) > s.tolerance() {
		// The clock was set back. Waiting for it to reach the stored time could take years.
		return Decision{Handled: now}
	}
	slot := s.Next(handled.In(now.Location()))
	switch late := now.Sub(slot); {
	case late < -s.longestWait():
		return Decision{Handled: handled}
	case late <= s.tolerance():
		return Decision{Run: true, Wait: max(0, -late), Handled: slot}
	case late < time.Minute && s.Next(slot).After(now):
		return Decision{Run: true, Handled: now}
	}
	return Decision{Run: true, Missed: slot, Handled: now}
}

// Skip returns the time to store when a run ends at the time now. It also returns the first slot that
// fell in the run, or zero if none did.
func (s Schedule) Skip(handled, now time.Time) (stored, skipped time.Time) {
	slot := s.Next(handled.In(now.Location()))
	switch {
	case slot.After(now):
		return handled, time.Time{}
	case s.Every > 0:
		return handled.Add(now.Sub(handled).Truncate(s.Every)), slot
	}
	return now, slot
}
