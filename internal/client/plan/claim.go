package plan

// ClaimPhase is where the claim on a spawn stands.
type ClaimPhase int

// The phases.
const (
	Waiting  ClaimPhase = iota
	Killing             // the deadline has passed
	Released            // by an observation, and by nothing else
	Retained            // beyond this call
)

// ClaimEvent is something that happens to a spawn.
type ClaimEvent int

// The events.
const (
	SawReady ClaimEvent = iota
	SawExit
	SawNoLaunch
	TimedOut
)

// On returns the phase after an event. A timeout never releases, and a process
// that becomes ready while it is being killed does not count as ready.
func (p ClaimPhase) On(e ClaimEvent) ClaimPhase {
	switch {
	case p == Released:
	case e == SawExit, e == SawNoLaunch, e == SawReady && p == Waiting:
		return Released
	case e == TimedOut && p == Waiting:
		return Killing
	case e == TimedOut:
		return Retained
	}
	return p
}
