package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// removeOldSchedule removes the timer of a task that has lost its schedule, or has become a daemon.
func (d *Daemon) removeOldSchedule(ctx context.Context) error {
	var found observe.Installation
	if d.spec.Task != nil { // a daemon's launch rewrites the installed units
		found, _ = d.in.Installed()
	}
	if _, armed := d.dir.Slots(); !armed && !found.Ours {
		return nil
	}
	o, err := d.begin(ctx, instance.Stop, false)
	if err != nil {
		return err
	}
	defer o.end()
	if err := o.awaitEndOfRun(ctx, o.in.Timer(ctx, o.backends)); err != nil {
		return err
	}
	if found.Ours {
		_, err = o.uninstall(ctx)
		return err
	}
	return o.disarm(ctx, "its schedule was removed")
}

// awaitEndOfRun comes before a timer is replaced or removed, since that would end the run that it has started.
func (o *operation) awaitEndOfRun(ctx context.Context, old observe.Timer) error {
	last, _ := o.dir.Launch()
	if _, running, _ := o.dir.Holder(); !running || !old.Armed || last.Spec.Task == nil {
		return nil
	}
	o.progress("waiting for its run to finish (up to %s)", o.spec.StopTimeout)
	bounded, cancel := context.WithTimeout(ctx, o.spec.StopTimeout)
	defer cancel()
	if lock.AwaitFree(bounded, o.dir.InstanceLock()) != nil {
		return cmp.Or(ctx.Err(), errors.New("it is running, and a change of its timer would end that run; try again once it has finished, or stop it first"))
	}
	return nil
}

// disarm stops the instance's timer and the run that it has started, and forgets its slots. It does so
// whatever the Spec says now, since that may have lost its schedule.
func (o *operation) disarm(ctx context.Context, reason string) error {
	if _, path := o.in.SystemTimer(); path != "" {
		o.opts.Logger.Warn(fmt.Sprintf("%s stays scheduled: %v", o.spec.Name, errSystemTimer(path)))
		return nil
	}
	if err := o.stopTimer(ctx, reason); err != nil {
		return err
	}
	if _, armed := o.dir.Slots(); armed {
		o.dir.RemoveSlots()
		o.dir.Note(instance.Event{State: instance.Stopped, Reason: "the schedule was disarmed: " + reason})
	}
	return nil
}

func (o *operation) stopTimer(ctx context.Context, reason string) error {
	stored, _ := o.dir.Timer()
	units := []backend.Unit{{Backend: stored.Backend, Name: stored.Unit}}
	if found, ok := o.in.Installed(); ok && o.spec.Task != nil {
		units = append(units, found.AsUnit())
	}
	for _, unit := range slices.DeleteFunc(units, func(u backend.Unit) bool { return u.Name == "" }) {
		if err := o.stopUnit(ctx, unit, observe.Observation{}, reason); err != nil {
			return err
		}
	}
	if err := o.stopResident(ctx, stored.Resident); err != nil {
		return err
	}
	o.dir.RemoveTimer()
	return nil
}

// stopResident ends the process that stands in for a timer. It passes the signal on to a run, and
// waits for it. A run that outlasts that is left to the stop of the holder.
func (o *operation) stopResident(ctx context.Context, resident proc.ID) error {
	if resident.Signal(syscall.SIGTERM) != nil {
		return nil
	}
	_ = resident.Signal(syscall.SIGCONT)
	bounded, cancel := context.WithTimeout(ctx, o.spec.StopTimeout+keeperMargin)
	defer cancel()
	if resident.Wait(bounded) == nil || ctx.Err() != nil {
		return ctx.Err()
	}
	_ = resident.Signal(syscall.SIGKILL)
	grace, cancel := context.WithTimeout(ctx, o.in.Timeouts.Kill)
	defer cancel()
	if resident.Wait(grace) != nil {
		return cmp.Or(ctx.Err(), o.ClaimError(resident, o.spec.StopTimeout))
	}
	return nil
}
