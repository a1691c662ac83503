package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Due says why the task has to run for a command that began at the given time, or returns "".
func (d *Daemon) Due(ctx context.Context, last instance.TaskRun, since time.Time, forced bool) string {
	task := d.spec.Task
	t := plan.Task{
		Last: last, Creates: task.Creates != "", Watches: len(d.spec.Watch) > 0, OutputMissing: instance.OutputMissing(task),
		Since: since, Forced: forced, ClockSetBack: inFuture(last),
	}
	if t.Watches && !t.Creates && last.Succeeded() {
		key, _ := d.in.Key(ctx, last.Path) // one that cannot be made is due, and the run reports why
		t.Key = key.Sum
		d.walkNeeds(func(other *Daemon) {
			if other.spec.Task == nil {
				return
			}
			if run := other.dir.TaskRun(); run.Started.After(t.UpstreamRan) && !inFuture(run) {
				t.Upstream, t.UpstreamRan = other.spec.Name, run.Started
			}
		})
	}
	return plan.Due(t)
}

// inFuture reports whether the clock has been set back since a run.
func inFuture(run instance.TaskRun) bool {
	now := time.Now()
	return run.Started.After(now) || run.Finished.After(now)
}

// failedOnOldInputs reports whether a run that began before the command has exited
// with an error, and its inputs have changed since it began.
func (d *Daemon) failedOnOldInputs(ctx context.Context, run instance.TaskRun, c *call) bool {
	if c.done != "" || run.Exit.Code <= 0 || !run.Started.Before(c.since) || len(d.spec.Watch) == 0 || strings.HasPrefix(run.Failure, instance.TaskStopped) {
		return false
	}
	key, err := d.in.Key(ctx, run.Path)
	return err == nil && key.Sum != run.Key
}

// runTask runs the task if it is due, and waits. A caller that finds it running
// waits for that run, and shares its result unless the inputs have changed since.
func (d *Daemon) runTask(ctx context.Context, c *call) (Outcome, error) {
	if c.Renew == plan.IfStale {
		c.Renew = plan.Never // it is due or not, and never stale
	}
	last, outcome := d.dir.TaskRun(), Outcome{Action: Skipped}
	for {
		if last.Finished.After(c.since) && !inFuture(last) {
			outcome.Action = Ran
		}
		if outcome.Action == Ran && last.Problem() != "" && !d.failedOnOldInputs(ctx, last, c) {
			return Outcome{}, d.startError(ctx, instance.Record{Hosted: true, Attempt: last.Attempt}, last.Problem())
		}
		why := d.Due(ctx, last, c.since, c.Renew == plan.Always)
		if why == "" || c.done != "" {
			if outcome.Action == Ran && instance.OutputMissing(d.spec.Task) {
				d.opts.Logger.Warn(fmt.Sprintf("%s succeeded and did not make %s, so it will run again; correct creates", d.spec.Name, d.spec.Task.Creates))
			}
			outcome.UpToDate = outcome.Action == Skipped && why == "" && last.Succeeded()
			return outcome, nil
		}
		holder, err := d.launchTask(ctx, c, last)
		if err != nil {
			return Outcome{}, err
		}
		before := last
		if outcome = (Outcome{Action: Skipped}); holder.PID == 0 {
			last = d.dir.TaskRun()
			continue
		}
		if last, err = d.awaitRun(ctx, holder, before); err != nil {
			return Outcome{}, err
		}
		if last.Holder == holder || !last.Started.Equal(before.Started) {
			outcome = Outcome{Action: Ran, Reason: why}
		} else if c.done != "" { // its keeper ended before the run began
			record := d.dir.Record()
			return Outcome{}, d.startError(ctx, record, cmp.Or(record.Reason, "it could not be launched"))
		}
	}
}

// awaitRun returns the last run once the holder has ended. If another run has begun
// at once and replaced the result, it waits for that too.
func (d *Daemon) awaitRun(ctx context.Context, holder proc.ID, before instance.TaskRun) (instance.TaskRun, error) {
	d.progress("waiting for it to finish")
	for {
		if err := holder.Wait(ctx); err != nil {
			return instance.TaskRun{}, fmt.Errorf("it is still running, and a stop ends it: %w", err)
		}
		last := d.dir.TaskRun()
		if last.Holder == holder || !last.Finished.IsZero() || last.Started.Equal(before.Started) {
			d.removeTaskUnit(ctx)
			return last, nil
		}
		holder = last.Holder
	}
}

// launchTask returns the keeper of the run to wait for. It returns none if another
// run has come and gone since the last one that the caller saw.
func (d *Daemon) launchTask(ctx context.Context, c *call, last instance.TaskRun) (proc.ID, error) {
	o, err := d.begin(ctx, instance.Start, c.nested)
	if err != nil {
		return proc.ID{}, err
	}
	defer o.end()
	if err := o.settleClaim(ctx); err != nil {
		return proc.ID{}, err
	}
	for {
		seen, err := o.in.Observe(ctx, false)
		if seen.Close(); err != nil {
			return proc.ID{}, err
		}
		now := o.dir.TaskRun()
		switch {
		case seen.Held && !seen.Record.Holder.Local():
			return proc.ID{}, errors.New("it is running in another container or on another machine; try again once it has finished")
		case seen.Held:
			return seen.Record.Holder, nil
		case !now.Started.Equal(last.Started) || !now.Finished.Equal(last.Finished):
			return proc.ID{}, nil
		}
		outcome, err := o.start(ctx, seen, c, "")
		if !errors.Is(err, errAgain) || ctx.Err() != nil {
			return outcome.Record.Holder, err
		}
	}
}

// removeTaskUnit unloads the unit of a run that has ended. Failing that, the next
// run or stop does.
func (d *Daemon) removeTaskUnit(ctx context.Context) {
	if last, _ := d.dir.Launch(); last.Unit == "" {
		return
	}
	o, err := d.begin(ctx, instance.Stop, true)
	if err != nil {
		return
	}
	defer o.end()
	last, _ := d.dir.Launch()
	if _, held, _ := d.dir.Holder(); !held && last.Unit != "" && o.stopUnit(ctx, unitOf(last), observe.Observation{}, "it has finished") == nil {
		o.forgetUnit()
	}
}
