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
	Timer                          // the time of Run.Deadline has come
	HealthChecked                  // Err is the result
	WatchdogPing
	WatchdogPeriod // Time is the new period
	Extend         // no timeout passes within Time
	Reloading
	Reloaded
	Stopping     // the program says that it is about to exit
	Reported     // the program names an error, in Err
	RetriesReset // the program says that its earlier failures are over
	Suspended
	Continued
	Exited // Exit and Orphans say how
	Idle
	StopRequested // Err says why, as for the two below
	SocketDeleted
	Error
	Signalled // after the end: the program gets its stop signal
	Gone      // after the end: all its processes have exited
)

// Event is one input to a Run.
type Event struct {
	Kind EventKind
	Err  error
	Time time.Duration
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
	// Kill says that the program's time to stop is over.
	Kill bool
}

// Run is the state of one run, from its launch to its end.
type Run struct {
	State instance.State
	// Outcome is set once the run is to end.
	Outcome Outcome
	// Reloads counts those that have begun. ReloadErr is how the last one ended.
	Reloads   int
	Reloading bool
	ReloadErr error

	spec    toolctl.Spec
	readyAt time.Time
	// limit is the timeout of a start, a reload or a stop, and tick the end of the
	// watchdog's quarter. Neither passes before extended. Zero is never.
	limit, tick, extended time.Time
	// The watchdog counts quarters of its period, not the time since the last
	// ping. A sleep of the whole machine then costs the program one quarter.
	missed              int
	suspended, stopping bool
	failures            int // of the health check, in a row
	healthErr, reported error
	stable              bool
}

// NewRun returns a run that is launched now. A zero time in spec turns off its rule.
func NewRun(spec toolctl.Spec, now time.Time) Run {
	if spec.Task != nil {
		return Run{spec: spec, State: instance.Running, readyAt: now, limit: after(now, spec.Task.Timeout)}
	}
	return Run{spec: spec, State: instance.Starting, limit: after(now, spec.StartTimeout)}
}

func after(now time.Time, d time.Duration) time.Time {
	if d == 0 {
		return time.Time{}
	}
	return now.Add(d)
}

// Deadline returns when the next Timer event is due. Zero is never.
func (r *Run) Deadline() time.Time {
	next := r.limit
	if next.IsZero() || !r.tick.IsZero() && r.tick.Before(next) {
		next = r.tick
	}
	if !next.IsZero() && r.extended.After(next) {
		return r.extended
	}
	return next
}

// Apply changes the run by an event, and returns what to do about it.
func (r *Run) Apply(e Event, now time.Time) Action {
	switch deadline := r.Deadline(); {
	case e.Kind == Timer && (deadline.IsZero() || now.Before(deadline)):
		return Action{}
	case e.Kind == Extend:
		r.extended = now.Add(e.Time)
		return Action{}
	case r.Outcome.Kind != Running:
		return r.applyAfterEnd(e, now)
	case r.State == instance.Running:
		return r.applyToTask(e, now)
	}
	if kind, cause := r.endsBy(e, now); kind != Running {
		graceful := e.Kind != Exited && (e.Kind != Timer || !r.readyAt.IsZero() && !r.stopping)
		return r.end(kind, cause, graceful, now)
	}
	r.note(e, now)
	return r.updateState()
}

func (r *Run) applyAfterEnd(e Event, now time.Time) Action {
	switch e.Kind {
	case Idle: // no connection is accepted any more, so a restart would serve nobody
		r.Outcome.Kind = Stopped
	case Signalled:
		r.setLimit(after(now, r.spec.StopTimeout))
	case Timer, Gone:
		r.setLimit(time.Time{})
		return Action{Kill: e.Kind == Timer}
	}
	return Action{}
}

// endsBy returns Running, unless the event ends the run.
func (r *Run) endsBy(e Event, now time.Time) (OutcomeKind, error) {
	switch {
	case e.Kind == Timer && r.readyAt.IsZero():
		return Failed, fmt.Errorf("%w within %s", ErrNotReady, r.allowed(r.spec.StartTimeout))
	case e.Kind == Timer && r.stopping:
		return Failed, fmt.Errorf("it sent STOPPING=1 and had not exited after %s, so it was killed; raise stop_timeout", r.allowed(r.spec.StopTimeout))
	case e.Kind == Timer && r.missed == 3 && !now.Before(r.tick):
		return Failed, fmt.Errorf("its watchdog got no WATCHDOG=1 for %s", r.spec.Watchdog)
	case e.Kind == HealthChecked && e.Err != nil && !r.stopping && r.failures+1 >= r.spec.Health.Failures:
		return Failed, fmt.Errorf("it failed %d health checks in a row: %w", r.failures+1, e.Err)
	case e.Kind == Exited:
		kind, reason := r.explainExit(e, now)
		return kind, errors.New(reason)
	case e.Kind == Idle:
		return Stopped, fmt.Errorf("it was idle for %s", r.spec.Idle)
	case e.Kind == StopRequested:
		return Stopped, e.Err
	case e.Kind == SocketDeleted:
		return LostSocket, e.Err
	case e.Kind == Error:
		return Failed, e.Err
	}
	return Running, nil
}

// allowed describes a timeout that has passed.
func (r *Run) allowed(timeout time.Duration) string {
	if r.extended.After(r.limit) {
		return fmt.Sprintf("%s and the extra time that it asked for", timeout)
	}
	return timeout.String()
}

// note takes an event that does not end the run.
func (r *Run) note(e Event, now time.Time) {
	serving := !r.readyAt.IsZero() && !r.stopping
	switch {
	case e.Kind == Ready && r.readyAt.IsZero():
		r.readyAt, r.reported = now, nil
		r.setLimit(time.Time{})
		r.resetWatchdog(now)
	case e.Kind == WatchdogPeriod:
		if r.spec.Watchdog = e.Time; serving {
			r.resetWatchdog(now)
		}
	case e.Kind == Suspended, e.Kind == Continued:
		r.suspended = e.Kind == Suspended
	case e.Kind == Reported:
		r.reported = e.Err
	case e.Kind == RetriesReset:
		r.stable = true
	case !serving:
	case e.Kind == Timer && r.Reloading && !r.limit.IsZero() && !now.Before(r.limit):
		r.Reloading, r.ReloadErr = false, fmt.Errorf("it sent RELOADING=1, and no READY=1 within %s", r.allowed(r.spec.StartTimeout))
		r.setLimit(time.Time{})
	case e.Kind == Timer:
		r.missed, r.tick = r.missed+1, after(now, r.spec.Watchdog/4)
	case e.Kind == WatchdogPing:
		r.resetWatchdog(now)
	case e.Kind == HealthChecked:
		if r.failures, r.healthErr = r.failures+1, e.Err; e.Err == nil {
			r.failures = 0
		}
	case e.Kind == Reloading:
		r.Reloads, r.Reloading, r.ReloadErr = r.Reloads+1, true, nil
		r.setLimit(after(now, r.spec.StartTimeout))
	case e.Kind == Reloaded && r.Reloading:
		r.Reloading = false
		r.setLimit(time.Time{})
	case e.Kind == Stopping:
		r.stopping, r.tick = true, time.Time{}
		r.setLimit(after(now, r.spec.StopTimeout))
	}
}

// setLimit begins or ends a phase. Extra time is for one phase only.
func (r *Run) setLimit(limit time.Time) { r.limit, r.extended = limit, time.Time{} }

func (r *Run) resetWatchdog(now time.Time) {
	if r.missed, r.tick = 0, after(now, r.spec.Watchdog/4); r.limit.IsZero() {
		r.extended = time.Time{}
	}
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
	case r.stopping:
		next = Action{State: instance.Stopping, Reason: "it sent STOPPING=1"}
	case r.healthErr != nil:
		next = Action{State: instance.Degraded, Reason: r.healthErr.Error()}
	case r.missed >= 3: // programs usually ping at half the period
		next = Action{State: instance.Degraded, Reason: "WATCHDOG=1 is overdue"}
	case r.Reloading:
		next.State = instance.Reloading
	case r.State == instance.Unresponsive:
		next.Reason = "it was continued"
	case r.State == instance.Degraded:
		next.Reason = "it has recovered"
	case r.ReloadErr != nil:
		next.Reason = r.ReloadErr.Error()
	}
	if next.State == r.State {
		return Action{}
	}
	r.State = next.State
	return next
}

func (r *Run) end(kind OutcomeKind, cause error, graceful bool, now time.Time) Action {
	if kind == Failed && r.reported != nil {
		cause = fmt.Errorf("%w (it reported %w)", cause, r.reported)
	}
	r.Outcome, r.tick = Outcome{Kind: kind, Cause: cause, Graceful: graceful, WasReady: !r.readyAt.IsZero(), Reset: r.stable}, time.Time{}
	if r.setLimit(time.Time{}); r.Outcome.WasReady {
		r.Outcome.Uptime = now.Sub(r.readyAt)
	}
	return Action{End: true}
}

func (r *Run) explainExit(e Event, now time.Time) (OutcomeKind, string) {
	reason, early, forked := "it "+e.Exit.String(), r.readyAt.IsZero(), e.Exit.Success() && e.Orphans
	var inputHint string
	if r.spec.Stdin != toolctl.StdinOpen && !r.stopping && (early || now.Sub(r.readyAt) < stableUptime) {
		inputHint = `; if it quits at the end of its input, set stdin = "open"`
	}
	switch {
	case forked && (early || r.spec.Ready.Kind == toolctl.ProbeStarted && now.Sub(r.readyAt) < 2*time.Second):
		return Failed, "it forked into the background and its first process exited; make it run in the foreground (look for an option such as --foreground or --no-daemon)" + inputHint
	case early && e.Exit.Success():
		return Failed, reason + ` before it was ready; a daemon keeps running, and "toolctl spawn" is for a command that ends` + inputHint
	case early:
		return Failed, reason + " before it was ready"
	case forked:
		return Finished, reason + " and left processes behind, which were ended; if it forks into the background, make it run in the foreground" + inputHint
	case e.Exit.Success():
		return Finished, reason + inputHint
	case e.Exit.Signal == syscall.SIGKILL || e.Exit.Signal == syscall.SIGTERM:
		return Killed, reason
	}
	return Failed, reason
}
