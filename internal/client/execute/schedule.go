package execute

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/client/timer"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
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
	found, installed := o.in.Installed()
	switch wanted := o.opts.Backend; {
	case !a.old.Armed && renew == plan.IfStale:
		return Outcome{Action: Skipped}, nil
	case a.old.SystemFile != "":
		return Outcome{Action: Adopted}, nil
	case installed && cmp.Or(wanted, found.Backend) != found.Backend:
		return Outcome{}, fmt.Errorf("it is installed under %s, which would run it too; leave the backend out, or uninstall it first", found.Backend)
	case installed: // this also stops a transient timer from before something else installed it
		_, outcome, err := o.armInstalled(ctx, a, found.Backend, false)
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
	if err := o.stopFormerDaemon(ctx); err != nil {
		o.end()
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

// stopFormerDaemon stops a daemon whose name now belongs to this task. Each slot would be skipped
// while it runs.
func (o *operation) stopFormerDaemon(ctx context.Context) error {
	last, known := o.dir.Launch()
	if _, running, _ := o.dir.Holder(); !known || last.Spec.Task != nil || !running && last.Unit == "" {
		return nil
	}
	return o.stopEverything(ctx, "it has become a task")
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
	if err := o.awaitEndOfRun(ctx, a.old); err != nil {
		return Outcome{}, err
	}
	if _, running, _ := o.dir.Holder(); !running && !a.old.Armed { // a timer whose name was lost would fire too
		if err := o.stopOrphanedUnits(ctx, a.last.Unit); err != nil {
			return Outcome{}, err
		}
	}
	if err := o.storeTaskLaunch(ctx, a); err != nil {
		return Outcome{}, err
	}
	if err := o.stopTimer(ctx, "its schedule has changed"); err != nil {
		return Outcome{}, err
	}
	a.job.Launch = a.next
	if err = o.resetSlots(a); err == nil {
		err = o.createTimer(ctx, armed, a.job)
	}
	if err != nil {
		return Outcome{}, o.undoTransient(ctx, a, err)
	}
	o.noteArmed()
	return a.outcome(), nil
}

// createTimer makes a timer that is not installed.
func (o *operation) createTimer(ctx context.Context, t instance.Timer, job backend.Job) error {
	manager, err := o.backends.Manager(ctx, t.Backend)
	if err != nil {
		return err
	}
	// The unit is stored before it is made, so that a stop finds it even if this caller is killed.
	if err := o.dir.WriteTimer(t); err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, o.in.Timeouts.Manager)
	defer cancel()
	if err := manager.Create(bounded, t.Unit, job, true); err != nil || registry.Get(t.Backend).Units {
		return err
	}
	t.Resident = o.backends.Inspect(ctx, backend.Unit{Backend: t.Backend}).Child
	return o.dir.WriteTimer(t)
}

// armInstalled brings the installed units up to date, unless something else manages them, and arms them.
func (o *operation) armInstalled(ctx context.Context, a arming, name string, installing bool) (changed []string, _ Outcome, err error) {
	if err := o.use(ctx, a.launch, name, "it is installed"); err != nil {
		return nil, Outcome{}, noManager(name, err)
	}
	found, _ := o.in.Installed()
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
	if err := o.awaitEndOfRun(ctx, a.old); err != nil {
		return nil, Outcome{}, err
	}
	if installing || len(change.Paths) > 0 || writes && o.dir.InstallInterrupted() {
		if change, err = o.writeUnits(ctx, a.launch, false); err != nil {
			return nil, Outcome{}, err
		}
	}
	found, _ = o.in.Installed()
	if err = o.storeTaskLaunch(ctx, a); err == nil {
		err = cmp.Or(o.stopTimer(ctx, "its schedule has changed"), o.resetSlots(a))
	}
	if err == nil {
		err = a.manager.Start(bounded, found.Unit, true)
	}
	if err == nil {
		err = a.checkArmed(bounded, found.Unit)
	}
	if err != nil {
		return nil, Outcome{}, o.undoInstall(ctx, a, change, err)
	}
	o.dir.EndInstall()
	o.noteArmed()
	return change.Paths, a.outcome(), nil
}

// checkArmed catches a timer that the manager accepts, but that does not start the task's unit.
func (a arming) checkArmed(ctx context.Context, unit string) error {
	state, err := a.manager.Inspect(ctx, unit)
	if err == nil && !state.Listening {
		return fmt.Errorf("%s has no active timer; check the task's settings for %s", unit, a.next.Backend)
	}
	return err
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
