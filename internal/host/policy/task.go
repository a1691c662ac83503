package policy

import (
	"errors"
	"fmt"
	"time"
)

// applyToTask is Apply for a command that ends, which has no readiness or health.
func (r *Run) applyToTask(e Event, now time.Time) (action Action) {
	switch e.Kind {
	case Timer:
		return r.end(Failed, fmt.Errorf("it did not finish within its timeout of %s", r.spec.Task.Timeout), true, now)
	case StopRequested:
		return r.end(Stopped, e.Err, true, now)
	case Exited:
		kind := Failed
		if e.Exit.Success() {
			kind = Done
		}
		action = r.end(kind, errors.New("it "+e.Exit.String()), false, now)
		r.Outcome.Exit = e.Exit
	}
	return action
}
