package policy

import (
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
}

const (
	// failureScore is the weight of a program's own failure. Any other end says
	// little about the next run, and weighs one.
	failureScore = 8
	// quickTries is the number of failures in a row that are retried.
	quickTries = 6
	// stableUptime is how long a run has to be ready to clear the score.
	stableUptime = 10 * time.Second
)

// Retry is the state that passes from one run to the next.
type Retry struct {
	Restart toolctl.RestartPolicy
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
	Err   error
}

// Restarts reports whether the restart setting follows such a run with another.
func (r Retry) Restarts(end Outcome) bool {
	if end.Kind == Done {
		return false
	}
	if end.Kind == Finished {
		return r.Restart == toolctl.RestartAlways
	}
	return end.Kind == LostSocket || end.Kind != Stopped && r.Restart != toolctl.RestartNever
}

// Next counts a run, and decides what follows it. Pending says that a connection waits.
func (r *Retry) Next(end Outcome, pending bool) Decision {
	again := r.Restarts(end) || end.Kind == Finished && pending
	switch {
	case !again && (end.Kind == Stopped || end.Kind == Finished):
		return Decision{}
	case !again || r.Awaited && !end.WasReady:
		return Decision{Err: end.Cause}
	case end.Uptime >= stableUptime:
		r.Score = 0
	}
	if r.Awaited, r.Score = false, r.Score+1; end.Kind == Failed {
		r.Score += failureScore - 1
	}
	switch failures := (r.Score + failureScore - 1) / failureScore; {
	case failures <= 1:
		return Decision{Again: true}
	case failures <= quickTries:
		return Decision{Again: true, Delay: 25 * time.Millisecond << failures}
	}
	r.Score = 0
	return Decision{Err: fmt.Errorf("it is in a crash loop; the last time, %w", end.Cause)}
}
