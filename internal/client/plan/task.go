package plan

import (
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Task is all that decides whether a task is due.
type Task struct {
	// Last is the last run, and is zero if there was none.
	Last instance.TaskRun
	// Creates and Watches say which keys it has, and OutputMissing that the
	// Creates path does not exist.
	Creates, Watches, OutputMissing bool
	// Key is what a run would have now. It is empty if that cannot be known.
	Key string
	// Upstream is the task that ran last among those that it needs, through
	// daemons too, and UpstreamRan is when.
	Upstream    string
	UpstreamRan time.Time
	// Since is when the command began, and Forced says that it asks for a run.
	Since  time.Time
	Forced bool
	// ClockSetBack says that the last run is in the future, so that its times
	// cannot be compared with any other.
	ClockSetBack bool
}

// Due returns why the task has to run, or "".
func Due(t Task) string {
	switch {
	case !t.ClockSetBack && t.Last.Succeeded() && t.Last.Started.After(t.Since) && !t.UpstreamRan.After(t.Last.Started):
		return "" // it runs once for a command, even if it has changed its own inputs
	case t.Forced:
		return "a run was asked for"
	case t.Creates && t.OutputMissing:
		return "what it creates is missing"
	case t.Creates && t.Last.Incomplete:
		return "what it creates was left by a run that did not succeed"
	case t.Creates:
		return ""
	case t.Last.Started.IsZero():
		return "it has never run"
	case !t.Last.Succeeded():
		return "its last run did not succeed"
	case t.ClockSetBack:
		return "the clock was set back since its last run"
	case !t.Watches && t.Last.Finished.After(t.Since):
		return ""
	case !t.Watches:
		return "it runs at each launch"
	case t.Key == "" || t.Key != t.Last.Key:
		return "its inputs have changed"
	case t.UpstreamRan.After(t.Last.Started):
		return t.Upstream + " has run since"
	}
	return ""
}
