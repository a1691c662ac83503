package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
		Since: since, Forced: forced,
	}
	if t.Watches && !t.Creates && last.Succeeded() {
		key, _ := d.in.Key(ctx, last.Path) // one that cannot be made is due, and the run reports why
		t.Key = key.Sum
		d.walkNeeds(func(other *Daemon) {
			if other.spec.Task == nil {
				return
			}
			if ran := other.dir.TaskRun().Started; ran.After(t.UpstreamRan) {
				t.Upstream, t.UpstreamRan = other.spec.Name, ran
			}
		})
	}
	return plan.Due(t)
}

// runTask runs the task if it is due, and waits. A caller that finds it running
// waits for that run, and shares its result.
func (d *Daemon) runTask(ctx context.Context, c *call) (Outcome, error) {
	outcome := Outcome{Action: Skipped}
	if c.Renew == plan.IfStale {
		c.Renew = plan.Never // it is due or not, and never stale
	}
	for {
		last := d.dir.TaskRun()
		if outcome.Action == Ran && last.Problem() != "" || last.Failure != "" && last.Finished.After(c.since) {
			return Outcome{}, d.startError(ctx, instance.Record{Hosted: true, Attempt: last.Attempt}, last.Problem())
		}
		why := d.Due(ctx, last, c.since, c.Renew == plan.Always)
		if why == "" || c.done != "" {
			if last.Finished.After(c.since) {
				outcome.Action = Ran
			}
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
		if holder.PID == 0 {
			continue
		}
		d.progress("waiting for it to finish")
		if err := holder.Wait(ctx); err != nil {
			return Outcome{}, fmt.Errorf("it is still running, and a stop ends it: %w", err)
		}
		d.removeTaskUnit(ctx)
		if d.dir.TaskRun().Holder == holder {
			outcome = Outcome{Action: Ran, Reason: why}
		} else if c.done != "" && d.dir.TaskRun().Started.Equal(last.Started) { // its keeper ended before the run began
			record := d.dir.Record()
			return Outcome{}, d.startError(ctx, record, cmp.Or(record.Reason, "it could not be launched"))
		}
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
