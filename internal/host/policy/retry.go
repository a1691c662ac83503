package policy

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// OutcomeKind is how a run has ended.
type OutcomeKind int

// The outcomes.
const (
	Running    OutcomeKind = iota // it has not ended
	Stopped                       // it was idle, or a stop was requested
	Finished                      // it exited with status 0 after it was ready
	Failed                        // it failed, hung, or never became ready
	Killed                        // another process killed it after it was ready
	LostSocket                    // one of its sockets was deleted
	Done                          // a task exited with status 0
)

// ErrNotReady is in the Cause of a run that reached its start timeout.
var ErrNotReady = errors.New("it was not ready")

// Outcome says how and why a run has ended.
type Outcome struct {
	Kind  OutcomeKind
	Cause error
	// Exit is zero unless the program has exited by itself.
	Exit proc.Exit
	// Graceful says that the program still runs, and gets its stop timeout.
	Graceful bool
	WasReady bool
	Uptime   time.Duration // since it was ready
	// Reset says that the program has asked for its earlier failures to be forgotten.
	Reset bool
}

const (
	// failureScore is the weight of a program's own failure. Any other end says
	// little about the next run, and weighs one.
	failureScore = 8
	// quickTries is the number of failures in a row that are retried by default, and
	// while the daemon counts as restarting.
	quickTries = 6
	// stableUptime is how long a run has to be ready to clear the score.
	stableUptime = 10 * time.Second
	longestPause = 30 * time.Second
)

// CrashLoop comes before the last failure, in the reason of a failed daemon.
const CrashLoop = "it is in a crash loop; the last time, "

// Retry is the state that passes from one run to the next.
type Retry struct {
	Restart toolctl.RestartPolicy
	Retries toolctl.Retries
	// Score measures the failures in a row, to detect a crash loop.
	Score int
	// Awaited says that someone waits for this run to become ready, and gets its
	// failure instead of a retry.
	Awaited bool
}

// Decision is what follows a run: another after Delay, a failure, or nothing.
type Decision struct {
	Again bool
	Delay time.Duration
	// Slow says that the quick tries are over, so the daemon is failed meanwhile.
	Slow bool
	Err  error
}

// Restarts reports whether the restart setting follows such a run with another.
func (r Retry) Restarts(end Outcome) bool {
	if end.Kind == Done {
		return false
	}
	if end.Kind == Finished {
		return r.Restart == toolctl.RestartAlways
	}
	return end.Kind == LostSocket || end.Kind != Stopped && r.Restart != toolctl.RestartNever && r.Retries != toolctl.RetriesNone
}

// Next counts a run, and decides what follows it. Pending says that a connection waits.
func (r *Retry) Next(end Outcome, pending bool) Decision {
	again := r.Restarts(end) || end.Kind == Finished && pending
	switch {
	case !again && (end.Kind == Stopped || end.Kind == Finished):
		return Decision{}
	case !again || r.Awaited && !end.WasReady:
		return Decision{Err: end.Cause}
	case end.Uptime >= stableUptime || end.Reset:
		r.Score = 0
	}
	if r.Awaited, r.Score = false, r.Score+1; end.Kind == Failed {
		r.Score += failureScore - 1
	}
	if r.Retries == toolctl.RetriesForever || r.failures() <= max(1, int(cmp.Or(r.Retries, quickTries))) {
		return r.Pause()
	}
	r.Score = 0
	return Decision{Err: fmt.Errorf("%s%w", CrashLoop, end.Cause)}
}

func (r Retry) failures() int { return (r.Score + failureScore - 1) / failureScore }

// Pause returns the wait before the next try: none at first, and then twice as
// long with each failure.
func (r Retry) Pause() Decision {
	if r.failures() <= 1 {
		return Decision{Again: true}
	}
	return Decision{Again: true, Delay: min(longestPause, 25*time.Millisecond<<min(r.failures(), 20)), Slow: r.failures() > quickTries}
}
