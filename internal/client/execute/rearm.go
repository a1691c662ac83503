package execute

import (
	"context"
	"errors"
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
)

// undoTransient removes a timer that could not be armed, arms the old one again, and returns the error to report.
func (o *operation) undoTransient(ctx context.Context, a arming, cause error) error {
	ctx = context.WithoutCancel(ctx)
	failure := errors.Join(o.stopTimer(ctx, "its timer could not be armed"), o.restoreState(a))
	if failure == nil {
		failure = o.restoreTransient(ctx, a)
	}
	if failure != nil {
		return fmt.Errorf("%w; and the old schedule could not be restored: %s", cause, failure.Error())
	}
	return cause
}

// undoInstall puts back the files and the timer that were there before, and returns the error to report.
func (o *operation) undoInstall(ctx context.Context, a arming, change backend.Change, cause error) error {
	failure := o.restoreState(a)
	if change.Undo == nil { // no file was written
		return errors.Join(cause, failure)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*o.in.Timeouts.Manager)
	defer cancel()
	if failure = errors.Join(failure, change.Undo(ctx), o.restoreTransient(ctx, a)); failure != nil {
		return backend.Undone(cause, failure)
	}
	if !a.job.CutShort {
		o.dir.EndInstall()
	}
	return fmt.Errorf("%w; the install was rolled back", cause)
}

// restoreState puts back the launch and the slots that a failed arming has replaced.
func (o *operation) restoreState(a arming) (err error) {
	if a.last.Format != 0 {
		err = o.dir.WriteLaunch(a.last, true)
	}
	if a.slots.Schedule == "" {
		o.dir.RemoveSlots()
		return err
	}
	return errors.Join(err, o.dir.WriteSlots(a.slots))
}

// restoreTransient makes the old timer again, if it was not installed and has been stopped.
func (o *operation) restoreTransient(ctx context.Context, a arming) error {
	if _, kept := o.dir.Timer(); kept || !a.old.Armed || a.old.Installed || a.last.Spec.Task == nil {
		return nil
	}
	spec, task := a.last.Spec, *a.last.Spec.Task
	spec.Task, task.Schedule = &task, a.slots.Schedule // a run may have stored the new one
	in, err := observe.New(o.dir, spec, o.in.Timeouts)
	if err != nil {
		return err
	}
	job := New(in, o.opts).timerJob(a.last, false, a.old.Backend, a.slots.TimeZone)
	job.Launch = a.last
	return o.createTimer(ctx, a.old.Timer, job)
}
