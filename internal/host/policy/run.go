// Package policy decides when a run of a daemon is ready, degraded or over, and
// whether another run follows. The keeper and package daemon both use it. It
// does no I/O and reads no clock.
package policy

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// EventKind is something that happens to a run.
type EventKind int

// The events.
const (
	Ready         EventKind = iota // the ready probe passed, or the program said so
	Timer                          // the time in Run.Deadline has come
	HealthChecked                  // Err is the result
	WatchdogPing
	Suspended
	Continued
	Exited // Exit and Orphans say how
	Idle
	StopRequested // Err says why, as for the two below
	SocketDeleted
	Error
)

// Event is one input to a Run.
type Event struct {
	Kind EventKind
	Err  error
	Exit proc.Exit
	// Orphans says that other processes of the program outlive its main one.
	Orphans bool
}

// Action is what to do after an event. The zero Action is to do nothing.
type Action struct {
	// State, if set, is to be published with Reason.
	State  instance.State
	Reason string
	// End says to end the run. Run.Outcome says why.
	End bool
}

// Run is the state of one run, from its launch to its end.
type Run struct {
	// State is starting, ready, degraded or unresponsive, or running for a task.
	State instance.State
	// Deadline is when the next Timer event is due. Zero is never.
	Deadline time.Time
	// Outcome is set once the run is to end.
	Outcome Outcome

	spec      toolctl.Spec
	readyAt   time.Time
	suspended bool
	failures  int // of the health check, in a row
	healthErr error
	// The watchdog counts quarters of its period, not the time since the last
	// ping. A sleep of the whole machine then costs the program one quarter.
	missed int
}

// NewRun returns a run that is launched now. A zero time in spec turns off its rule.
func NewRun(spec toolctl.Spec, now time.Time) Run {
	if spec.Task != nil {
		return Run{spec: spec, State: instance.Running, readyAt: now, Deadline: after(now, spec.Task.Timeout)}
	}
	return Run{spec: spec, State: instance.Starting, Deadline: after(now, spec.StartTimeout)}
}

func after(now time.Time, d time.Duration) time.Time {
	if d == 0 {
		return time.Time{}
	}
	return now.Add(d)
}

// Apply changes the run by an event, and returns what to do about it.
func (r *Run) Apply(e Event, now time.Time) Action {
	starting := r.State == instance.Starting
	switch {
	case r.Outcome.Kind != Running:
		if e.Kind == Idle { // no connection is accepted any more, so a restart would serve nobody
			r.Outcome.Kind = Stopped
		}
		return Action{}
	case e.Kind == Timer && (r.Deadline.IsZero() || now.Before(r.Deadline)):
		return Action{}
	}
	if r.State == instance.Running {
		return r.applyToTask(e, now)
	}
	switch e.Kind {
	case Ready:
		if starting {
			r.readyAt, r.Deadline = now, after(now, r.spec.Watchdog/4)
		}
	case Timer:
		if starting {
			return r.end(Failed, fmt.Errorf("%w within %s", ErrNotReady, r.spec.StartTimeout), false, now)
		}
		if r.missed++; r.missed >= 4 {
			return r.end(Failed, fmt.Errorf("its watchdog got no WATCHDOG=1 for %s", r.spec.Watchdog), true, now)
		}
		r.Deadline = after(now, r.spec.Watchdog/4)
	case WatchdogPing:
		if !starting {
			r.missed, r.Deadline = 0, after(now, r.spec.Watchdog/4)
		}
	case HealthChecked:
		if r.healthErr = e.Err; e.Err == nil {
			r.failures = 0
		} else if r.failures++; r.failures >= r.spec.Health.Failures {
			return r.end(Failed, fmt.Errorf("it failed %d health checks in a row: %w", r.failures, e.Err), true, now)
		}
	case Suspended, Continued:
		r.suspended = e.Kind == Suspended
	case Exited:
		kind, reason := r.explainExit(e, now)
		return r.end(kind, errors.New(reason), false, now)
	case Idle:
		return r.end(Stopped, fmt.Errorf("it was idle for %s", r.spec.Idle), true, now)
	case StopRequested:
		return r.end(Stopped, e.Err, true, now)
	case SocketDeleted:
		return r.end(LostSocket, e.Err, true, now)
	case Error:
		return r.end(Failed, e.Err, true, now)
	}
	return r.updateState()
}

// updateState derives the state from each check, so that one's recovery does not
// hide another's failure.
func (r *Run) updateState() Action {
	next := Action{State: instance.Ready}
	switch {
	case r.readyAt.IsZero():
		return Action{}
	case r.suspended:
		next = Action{State: instance.Unresponsive, Reason: "it is suspended, as by SIGSTOP"}
	case r.healthErr != nil:
		next = Action{State: instance.Degraded, Reason: r.healthErr.Error()}
	case r.missed >= 3: // programs usually ping at half the period
		next = Action{State: instance.Degraded, Reason: "WATCHDOG=1 is overdue"}
	case r.State == instance.Unresponsive:
		next.Reason = "it was continued"
	case r.State == instance.Degraded:
		next.Reason = "it has recovered"
	}
	if next.State == r.State {
		return Action{}
	}
	r.State = next.State
	return next
}

func (r *Run) end(kind OutcomeKind, cause error, graceful bool, now time.Time) Action {
	r.Outcome, r.Deadline = Outcome{Kind: kind, Cause: cause, Graceful: graceful, WasReady: !r.readyAt.IsZero()}, time.Time{}
	if r.Outcome.WasReady {
		r.Outcome.Uptime = now.Sub(r.readyAt)
	}
	return Action{End: true}
}

func (r *Run) explainExit(e Event, now time.Time) (OutcomeKind, string) {
	reason, early, forked := "it "+e.Exit.String(), r.readyAt.IsZero(), e.Exit.Success() && e.Orphans
	switch {
	case forked && (early || r.spec.Ready.Kind == toolctl.ProbeStarted && now.Sub(r.readyAt) < 2*time.Second):
		return Failed, "it forked into the background and its first process exited; make it run in the foreground (look for an option such as --foreground or --no-daemon)"
	case early && e.Exit.Success():
		return Failed, reason + ` before it was ready; a daemon keeps running, and "toolctl spawn" is for a command that ends`
	case early:
		return Failed, reason + " before it was ready"
	case forked:
		return Finished, reason + " and left processes behind, which were ended; if it forks into the background, make it run in the foreground"
	case e.Exit.Success():
		return Finished, reason
	case e.Exit.Signal == syscall.SIGKILL || e.Exit.Signal == syscall.SIGTERM:
		return Killed, reason
	}
	return Failed, reason
}
