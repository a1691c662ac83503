package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/client/timer"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
)

// arming is a launch that stores what a scheduled task runs, and makes its timer.
type arming struct {
	*launch
	// old is the timer that was found, and slots how far its schedule had come.
	old   observe.Timer
	slots instance.Slots
}

// armSchedule arms the task's timer, or replaces one that differs. It does not run the task.
func (d *Daemon) armSchedule(ctx context.Context, renew plan.Renewal) (Outcome, error) {
	_, installed := d.in.Installed()
	if _, known := d.dir.Slots(); !known && !installed && renew == plan.IfStale {
		return Outcome{Action: Skipped}, nil
	}
	o, a, err := d.beginArming(ctx, instance.Start, renew == plan.Always)
	if err != nil {
		return Outcome{}, err
	}
	defer o.end()
	switch wanted := o.opts.Backend; {
	case !a.old.Armed && renew == plan.IfStale:
		return Outcome{Action: Skipped}, nil
	case a.old.SystemFile != "":
		return Outcome{Action: Adopted}, nil
	case a.old.Installed && cmp.Or(wanted, a.old.Backend) != a.old.Backend:
		return Outcome{}, fmt.Errorf("it is installed under %s, which would run it too; leave the backend out, or uninstall it first", a.old.Backend)
	case a.old.Installed:
		_, outcome, err := o.armInstalled(ctx, a, a.old.Backend, false)
		return outcome, err
	case a.old.Armed && wanted == "":
		err = o.use(ctx, a.launch, a.old.Backend, a.old.Why)
	default:
		a.seen = observe.Observation{} // the backend of a run says nothing about the timer's
		err = o.chooseBackend(ctx, a.launch)
	}
	if err != nil {
		return Outcome{}, err
	}
	return o.armTransient(ctx, a)
}

// installSchedule writes the units of the task's timer, and arms it.
func (d *Daemon) installSchedule(ctx context.Context) ([]string, Outcome, error) {
	name, err := d.installBackend()
	if err != nil {
		return nil, Outcome{}, err
	}
	o, a, err := d.beginArming(ctx, instance.Install, true)
	if err != nil {
		return nil, Outcome{}, err
	}
	defer o.end()
	if a.old.SystemFile != "" {
		return nil, Outcome{}, errSystemTimer(a.old.SystemFile)
	}
	return o.armInstalled(ctx, a, name, true)
}

func errSystemTimer(path string) error {
	return fmt.Errorf(`its schedule belongs to the system service in %s; remove that with "sudo toolctl uninstall --system"`, path)
}

// beginArming checks that the task can run, and takes the operation lock.
func (d *Daemon) beginArming(ctx context.Context, reason string, recapture bool) (o *operation, a arming, err error) {
	if err := cmp.Or(d.Check(), d.rememberNeeds(ctx)); err != nil {
		return nil, a, err
	}
	if o, err = d.begin(ctx, reason, false); err != nil {
		return nil, a, err
	}
	a.old = o.in.Timer(ctx, o.backends)
	a.slots, _ = o.dir.Slots()
	recapture = recapture || !a.old.Armed && !a.old.Installed
	if a.launch, err = o.preview(recapture); err != nil {
		o.end()
		return nil, a, err
	}
	if a.job.TimeZone = a.slots.TimeZone; recapture || !a.old.Armed {
		a.job.TimeZone = schedule.CallerZone()
	}
	return o, a, nil
}

// rememberNeeds stores the launch of each need that has none, with this caller's environment. The
// timer has no caller to take it from.
func (d *Daemon) rememberNeeds(ctx context.Context) (err error) {
	for _, need := range d.spec.Needs {
		if _, _, err := d.need(need); err != nil {
			return fmt.Errorf("it needs %s: %w", need.Name, err)
		}
	}
	d.walkNeeds(func(other *Daemon) {
		if _, known := other.dir.Launch(); !known && err == nil {
			if err = other.Remember(ctx); err != nil {
				err = fmt.Errorf("it needs %s: %w", other.spec.Name, err)
			}
		}
	})
	return err
}

// timerJob says what the timer wakes. The zone is dropped where the backend cannot follow it.
func (d *Daemon) timerJob(l instance.Launch, installed bool, backendName, zone string) backend.Job {
	job := backend.Job{Spec: d.spec, Instance: string(d.dir), Log: d.dir.Log(), Argv: []string{l.Keeper, timer.Command, d.spec.Name}}
	switch b := registry.Get(backendName); {
	case installed && l.Source != "":
		job.Argv = append(job.Argv, "--config", l.Source)
	case !installed && b.Units:
		job.Argv[0] = d.dir.KeeperLink()
	}
	if parsed, _ := schedule.Parse(d.spec.Task.Schedule); parsed.Every == 0 && registry.Get(backendName).TimeZones {
		job.TimeZone = zone
	} else if now := time.Now(); parsed.Every == 0 && zone != "" && !parsed.Next(now.In(schedule.Zone(zone))).Equal(parsed.Next(now.In(schedule.Zone("")))) {
		d.opts.Logger.Warn(fmt.Sprintf("%s follows the machine's time zone, so the schedule of %s ignores TZ=%s", backendName, d.spec.Name, zone))
	}
	return job
}

// unchanged reports whether the old timer is armed for the same times as the new one.
func (a arming) unchanged() bool {
	return a.old.Armed && a.slots.Schedule == a.job.Spec.Task.Schedule && a.slots.TimeZone == a.job.TimeZone
}

func (a arming) outcome() Outcome {
	if a.old.Armed && a.slots.Schedule != "" {
		return Outcome{Action: Restarted, Reason: "its timer has changed"}
	}
	return Outcome{Action: Spawned}
}

func (o *operation) armTransient(ctx context.Context, a arming) (_ Outcome, err error) {
	a.job = o.timerJob(a.next, false, a.next.Backend, a.job.TimeZone)
	armed := instance.Timer{Backend: a.next.Backend, Why: a.next.Why, Unit: a.manager.Transient(o.spec, a.next.Attempt)}
	if armed.Shape, err = a.manager.Shape(a.job); err != nil {
		return Outcome{}, err
	}
	if a.unchanged() && a.old.Backend == armed.Backend && a.old.Shape == armed.Shape {
		return Outcome{Action: Adopted}, o.storeTaskLaunch(ctx, a)
	}
	o.warnOfLimits(a.launch)
	if err := o.awaitEndOfRun(ctx, a); err != nil {
		return Outcome{}, err
	}
	if _, running, _ := o.dir.Holder(); !running && !a.old.Armed { // a timer whose name was lost would fire too
		if err := o.stopOrphanedUnits(ctx, a.last.Unit); err != nil {
			return Outcome{}, err
		}
	}
	// The unit is stored before it is made, so that a stop finds it even if this caller is killed.
	if err := cmp.Or(o.storeTaskLaunch(ctx, a), o.stopTimer(ctx, "its schedule has changed"), o.resetSlots(a), o.dir.WriteTimer(armed)); err != nil {
		return Outcome{}, err
	}
	bounded, cancel := context.WithTimeout(ctx, o.in.Timeouts.Manager)
	defer cancel()
	a.job.Launch = a.next
	if err = a.manager.Create(bounded, armed.Unit, a.job, true); err == nil && !a.Can.Units {
		armed.Resident = o.backends.Inspect(ctx, backend.Unit{Backend: armed.Backend}).Child
		err = o.dir.WriteTimer(armed)
	}
	if err != nil {
		return Outcome{}, errors.Join(err, o.disarm(context.WithoutCancel(ctx), "its timer could not be armed"))
	}
	o.noteArmed()
	return a.outcome(), nil
}

// armInstalled brings the installed units up to date, unless something else manages them, and arms them.
func (o *operation) armInstalled(ctx context.Context, a arming, name string, installing bool) (changed []string, _ Outcome, err error) {
	if err := o.use(ctx, a.launch, name, "it is installed"); err != nil {
		return nil, Outcome{}, noManager(name, err)
	}
	found, wasInstalled := o.in.Installed()
	writes := installing || found.Ours
	if !writes {
		a.job.TimeZone = ""
	} else if !installing && a.last.Keeper != "" && o.checkKeeper(a.last.Keeper) == nil {
		a.next.Keeper = a.last.Keeper // the one that was installed, not the caller's
	}
	a.Installed, a.job = true, o.timerJob(a.next, true, name, a.job.TimeZone)
	bounded, cancel := context.WithTimeout(ctx, 2*o.in.Timeouts.Manager+o.spec.StopTimeout)
	defer cancel()
	var change backend.Change
	if writes {
		if change, err = a.manager.Install(bounded, a.job, true); err != nil {
			return nil, Outcome{}, err
		}
	}
	if a.unchanged() && a.old.Installed && len(change.Paths) == 0 && !o.dir.InstallInterrupted() {
		return nil, Outcome{Action: Adopted}, o.storeTaskLaunch(ctx, a)
	}
	if err := o.awaitEndOfRun(ctx, a); err != nil {
		return nil, Outcome{}, err
	}
	if installing || len(change.Paths) > 0 || writes && o.dir.InstallInterrupted() {
		if change, err = o.writeUnits(ctx, a.launch, false); err != nil {
			return nil, Outcome{}, err
		}
	}
	found, _ = o.in.Installed()
	err = cmp.Or(o.storeTaskLaunch(ctx, a), o.stopTimer(ctx, "its schedule has changed"), o.resetSlots(a))
	if err == nil {
		err = a.manager.Start(bounded, found.Unit, true)
	}
	if err != nil && change.Undo != nil {
		undo, cancel := context.WithTimeout(context.WithoutCancel(ctx), o.in.Timeouts.Manager)
		defer cancel()
		if !wasInstalled {
			o.dir.RemoveSlots()
		}
		return nil, Outcome{}, backend.Undone(fmt.Errorf("%w; the install was rolled back", err), change.Undo(undo))
	} else if err != nil {
		return nil, Outcome{}, err
	}
	o.dir.EndInstall()
	o.noteArmed()
	return change.Paths, a.outcome(), nil
}

// awaitEndOfRun comes before a timer is replaced, since that would end the run that it has started.
func (o *operation) awaitEndOfRun(ctx context.Context, a arming) error {
	if _, running, _ := o.dir.Holder(); !running || !a.old.Armed {
		return nil
	}
	o.progress("waiting for its run to finish (up to %s)", o.spec.StopTimeout)
	bounded, cancel := context.WithTimeout(ctx, o.spec.StopTimeout)
	defer cancel()
	if lock.AwaitFree(bounded, o.dir.InstanceLock()) != nil {
		return cmp.Or(ctx.Err(), errors.New("it is running, and a new timer would end that run; try again once it has finished, or stop it first"))
	}
	return nil
}

// storeTaskLaunch stores what each run is made from. It keeps the unit of a run that a client has started.
func (o *operation) storeTaskLaunch(ctx context.Context, a arming) error {
	o.hashAndProtect(ctx, a.launch)
	next := a.next
	if a.last.Unit != "" {
		next.Backend, next.Unit, next.Shape = a.last.Backend, a.last.Unit, a.last.Shape
	}
	if err := o.dir.WriteLaunch(next, true); err != nil {
		return fmt.Errorf("cannot store the launch: %w", err)
	}
	return nil
}

// resetSlots makes the schedule count from now, unless only the timer behind it changes.
func (o *operation) resetSlots(a arming) error {
	now := time.Now()
	if a.unchanged() {
		return nil
	}
	return o.dir.WriteSlots(instance.Slots{Schedule: o.spec.Task.Schedule, TimeZone: a.job.TimeZone, Handled: now, Armed: now})
}

func (o *operation) noteArmed() {
	o.dir.Note(instance.Event{State: instance.Scheduled, Reason: fmt.Sprintf("the schedule %q was armed", o.spec.Task.Schedule)})
}

// removeOldSchedule removes the timer of a task whose Spec has lost its schedule.
func (d *Daemon) removeOldSchedule(ctx context.Context) error {
	if d.spec.Task == nil {
		return nil
	}
	found, installed := d.in.Installed()
	if _, armed := d.dir.Slots(); !armed && !found.Ours {
		return nil
	}
	o, err := d.begin(ctx, instance.Stop, false)
	if err != nil {
		return err
	}
	defer o.end()
	if installed && found.Ours {
		_, err = o.uninstall(ctx)
		return err
	}
	return o.disarm(ctx, "its schedule was removed")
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
