package keeper

import "time"

// watchdog counts quarters of its period, not the time since the last message.
// A pause of the keeper or of the whole machine then costs the program one
// quarter, so a laptop's sleep is not silence.
type watchdog struct {
	quarter time.Duration
	timer   *time.Timer // nil when there is no watchdog
	missed  int
}

func newWatchdog(period time.Duration) *watchdog {
	if period == 0 {
		return &watchdog{}
	}
	return &watchdog{quarter: period / 4, timer: time.NewTimer(period / 4)}
}

func (w *watchdog) ticks() <-chan time.Time {
	if w.timer == nil {
		return nil
	}
	return w.timer.C
}

func (w *watchdog) tick() (late, dead bool) {
	w.missed++
	w.timer.Reset(w.quarter)
	return w.late(), w.missed >= 4
}

// late allows for the custom of sending at half the period.
func (w *watchdog) late() bool { return w.missed >= 3 }

// pet takes a WATCHDOG=1, and reports whether it was late.
func (w *watchdog) pet() (wasLate bool) {
	if w.timer != nil {
		wasLate, w.missed = w.late(), 0
		w.timer.Reset(w.quarter)
	}
	return wasLate
}

func (w *watchdog) stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
}
