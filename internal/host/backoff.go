package host

import "time"

// Strikes measures a run of failures, to tell bad luck from a crash loop.
type Strikes int

const (
	// fault is the weight of a program's own failure. A kill from outside, which
	// says little about the next run, weighs one.
	fault = 8
	// allowedFaults is the number of faults in a row that are retried.
	allowedFaults = 6
	// steady is how long a run lasts for the failures before it to be forgotten.
	steady = 10 * time.Second
)

// After returns the strikes after a run that was ready for the given time.
func (s Strikes) After(ran time.Duration, ownFault bool) Strikes {
	if ran >= steady {
		s = 0
	}
	if ownFault {
		return s + fault
	}
	return s + 1
}

// Delay returns the pause before the next try: none at first, and then twice as
// long with each fault. It returns false for a crash loop.
func (s Strikes) Delay() (time.Duration, bool) {
	switch faults := (s + fault - 1) / fault; {
	case faults <= 1:
		return 0, true
	case faults <= allowedFaults:
		return 25 * time.Millisecond << faults, true
	}
	return 0, false
}
