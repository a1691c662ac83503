package instance

import (
	"os"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
)

// The variables by which a timer tells the process that it wakes what it was armed for.
const (
	EnvSchedule = "TOOLCTL_SCHEDULE"
	EnvTimeZone = "TOOLCTL_TIME_ZONE"
)

// Timer is what a client has armed for a task that is not installed: a transient unit, or a
// resident process. The caller of WriteTimer and RemoveTimer must hold the operation lock.
type Timer struct {
	Format  int    `json:"format"`
	Backend string `json:"backend"`
	Why     string `json:"why,omitempty"`
	Unit    string `json:"unit,omitempty"`
	// Shape is that of the job for which it was made.
	Shape    string  `json:"shape,omitempty"`
	Resident proc.ID `json:"resident,omitzero"`
}

func (d Dir) timerPath() string { return d.file("timer.json") }

// Timer returns the armed timer, if there is one.
func (d Dir) Timer() (Timer, bool) { return read[Timer](d.timerPath()) }

// WriteTimer stores t.
func (d Dir) WriteTimer(t Timer) error {
	t.Format = Format
	return write(d.timerPath(), t, files.Replace)
}

// RemoveTimer forgets the timer.
func (d Dir) RemoveTimer() { os.Remove(d.timerPath()) }

// Slots says how far a task's schedule has been followed. It is written when the schedule is armed,
// and at each wake-up.
type Slots struct {
	Format   int    `json:"format"`
	Schedule string `json:"schedule"`
	// TimeZone is empty for the machine's.
	TimeZone string `json:"time_zone,omitempty"`
	// Handled is the time up to which each slot has been run or skipped.
	Handled time.Time `json:"handled"`
	// Armed is when the schedule was armed, and Woken when its timer last fired.
	Armed time.Time `json:"armed"`
	Woken time.Time `json:"woken,omitzero"`
	// CountsFromWake says that the timer counts an interval from each wake-up, as systemd does.
	CountsFromWake bool `json:"counts_from_wake,omitempty"`
	// System says that it was armed by an install for the whole machine.
	System bool `json:"system,omitempty"`
}

func (d Dir) slotsPath() string { return d.file("slots.json") }

// Slots returns the state of the schedule, if it is armed.
func (d Dir) Slots() (Slots, bool) { return read[Slots](d.slotsPath()) }

// WriteSlots stores s durably: after a power cut it tells which slots were missed.
func (d Dir) WriteSlots(s Slots) error {
	s.Format = Format
	return write(d.slotsPath(), s, files.ReplaceDurably)
}

// RemoveSlots forgets the state of the schedule.
func (d Dir) RemoveSlots() { os.Remove(d.slotsPath()) }

// NextRun returns the time of the next run. It is in the past if the timer has failed to fire.
func (s Slots) NextRun(now time.Time, running bool) time.Time {
	parsed, err := schedule.Parse(s.Schedule)
	if err != nil {
		return time.Time{}
	}
	zone, handled := schedule.Zone(s.TimeZone), s.Handled
	if running {
		handled, _ = parsed.Skip(handled, now.In(zone))
	}
	next := parsed.Next(handled.In(zone))
	// launchd counts from a wake-up only if that was at a load, which shows once the slot has passed.
	if later := s.Woken.Add(parsed.Every); parsed.Every > 0 && (s.CountsFromWake || next.Before(now)) && later.After(next) {
		return later.In(zone)
	}
	return next
}
