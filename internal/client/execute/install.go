package execute

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
	"github.com/toolctl-dev/toolctl/units"
)

// Install writes the units and activates them, and returns the files that it changed.
func (d *Daemon) Install(ctx context.Context) ([]string, Outcome, error) {
	if d.spec.Scheduled() {
		return d.installSchedule(ctx)
	}
	if d.spec.Task != nil { // it has no unit, and runs when one that needs it is launched
		err := d.Check()
		if err == nil {
			err = d.removeOldSchedule(ctx)
		}
		if err == nil {
			err = d.Remember(ctx)
		}
		return nil, Outcome{Action: Skipped}, err
	}
	ctx, _ = batchOf(ctx)
	c := &call{Goal: Goal{Lazy: d.spec.Autostart != toolctl.AutostartLogin}}
	name, err := d.installBackend()
	if err == nil {
		err = d.Check()
	}
	if err == nil {
		err = d.removeOldSchedule(ctx)
	}
	starts := d.spec.Autostart != toolctl.AutostartNever
	if err == nil && starts {
		err = d.updateNeeds(ctx, c.Goal)
	}
	if err != nil {
		return nil, Outcome{}, err
	}
	o, err := d.begin(ctx, instance.Install, false)
	if err != nil {
		return nil, Outcome{}, err
	}
	defer o.end()
	if err := o.settleClaim(ctx); err != nil {
		return nil, Outcome{}, err
	}
	if _, held, _ := o.dir.Holder(); !held && starts {
		if err := o.startNeedsOnce(ctx, c); err != nil && !errors.Is(err, errAgain) {
			return nil, Outcome{}, err
		}
	}
	seen, err := o.observeSettled(ctx)
	if err != nil {
		return nil, Outcome{}, err
	}
	defer seen.Close()
	defer d.startWatcher(ctx)
	return o.install(ctx, name, seen, c)
}

func (o *operation) install(ctx context.Context, name string, seen observe.Observation, c *call) ([]string, Outcome, error) {
	l, err := o.resolve(seen, true)
	if err != nil {
		return nil, Outcome{}, err
	}
	last, known := l.last, l.last.Format != 0
	if err := o.use(ctx, l, name, "it is installed"); err != nil {
		return nil, Outcome{}, noManager(name, err)
	}
	l.Installed, l.job = true, o.job(l.next, true)
	if l.next.Shape, err = installedShape(name, l.job); err != nil {
		return nil, Outcome{}, err
	}
	if err := o.checkAddresses(ctx, seen, last); err != nil {
		return nil, Outcome{}, err
	}
	if err := o.dir.CheckDiskSpace(); err != nil {
		return nil, Outcome{}, fmt.Errorf("cannot store the launch: %w", err)
	}
	o.warnOfLimits(l)
	_, wasInstalled := o.in.Installed()
	change, err := o.writeUnits(ctx, l, false)
	if err != nil {
		return nil, Outcome{}, err
	}
	found, _ := o.in.Installed()
	l.Unit = backend.Unit{Backend: name, Name: found.Unit}
	outcome, err := o.activate(ctx, l, change.Disarmed, c)
	if err == nil {
		return change.Paths, outcome, nil
	}

	undo, cancel := context.WithTimeout(context.WithoutCancel(ctx), o.spec.StopTimeout+o.spec.StartTimeout+o.in.Timeouts.Manager)
	defer cancel()
	_ = o.dir.BeginInstall() // the undo may be cut short too
	if !wasInstalled {
		_ = o.stopUnit(undo, l.Unit, observe.Observation{}, "its install failed") // the undo goes on in any case
	}
	failure := change.Undo(undo)
	if known {
		last.Rejected = instance.Digest(o.spec)
		failure = errors.Join(failure, o.dir.WriteLaunch(last, true))
	}
	if failure == nil && !l.job.CutShort {
		o.dir.EndInstall()
	}
	if known && seen.Held && failure == nil {
		failure = o.resume(undo, last, seen.Record.State == instance.Listening)
	}
	if failure != nil {
		return nil, Outcome{}, fmt.Errorf("%w; and %w: %s", err, backend.ErrNotUndone, failure.Error())
	}
	return nil, Outcome{}, fmt.Errorf("%w; the install was rolled back", err)
}

// activate brings a daemon into its freshly written unit.
func (o *operation) activate(ctx context.Context, l *launch, disarmed bool, c *call) (Outcome, error) {
	state := l.seen.Record.State
	rewritten := l.next.Shape != l.last.Shape
	if l.Restart = l.seen.Held && state != instance.Listening && state != instance.Failed; l.Restart {
		l.cause.Reason = "it was installed"
	}
	l.Lazy = !l.Restart && o.spec.Autostart == toolctl.AutostartSocket
	if !l.Restart && o.spec.Autostart == toolctl.AutostartNever {
		// Sockets that were armed on request stay armed.
		listens := func(u backend.Unit) bool { return o.backends.Inspect(ctx, u).Listening }
		if l.Lazy = len(o.spec.Sockets) > 0 && (l.seen.Held || slices.ContainsFunc(o.in.Units(l.seen, l.last), listens)); !l.Lazy {
			return Outcome{Action: Skipped}, o.leaveStopped(ctx, l)
		}
	}
	l.Armed = l.Lazy && !rewritten && o.backends.Inspect(ctx, l.Unit).Listening
	o.describeOld(l)
	var j judgement
	if l.Restart && state.Serving() {
		j = o.judge(ctx, l.seen, &call{Goal: Goal{Renew: plan.IfStale}})
		l.ofStale = j.State == stalekey.Stale
	}
	p := plan.Install(plan.Installed{Situation: l.Situation, Serving: state.Serving(), Decision: j.decision, Rewritten: rewritten, Disarmed: disarmed})
	if p.Steps[0].Op != plan.KeepRunning {
		c.Lazy = l.Lazy
		if err := o.startNeedsOnce(ctx, c); err != nil && !errors.Is(err, errAgain) {
			return Outcome{}, err
		}
		return o.launch(ctx, l, p, c)
	}
	l.next.Attempt = cmp.Or(l.seen.Record.Attempt, l.next.Attempt)
	if err := o.dir.WriteLaunch(l.next, true); err != nil {
		return Outcome{}, err
	}
	o.dir.EndInstall()
	return o.adopt(ctx, l.seen, j, &call{})
}

// leaveStopped stores an installed daemon's launch, for whoever starts it later.
func (o *operation) leaveStopped(ctx context.Context, l *launch) error {
	if l.seen.Held || l.last.Unit != "" { // a failed daemon is waiting outside the new unit
		if err := o.stopEverything(ctx, "it was installed"); err != nil {
			return err
		}
	}
	if err := o.dir.WriteLaunch(l.next, true); err != nil {
		return fmt.Errorf("cannot store the launch: %w", err)
	}
	o.dir.EndInstall()
	return nil
}

// resume starts an earlier launch again, under this operation's lock.
func (o *operation) resume(ctx context.Context, last instance.Launch, lazy bool) error {
	in, err := observe.New(o.dir, last.Spec, o.in.Timeouts)
	if err != nil {
		return err
	}
	opts := Options{Backend: last.Backend, Keeper: last.Keeper, Manifest: last.Source, Find: o.opts.Find, StoredNeeds: last.Needs, Logger: slog.New(slog.DiscardHandler)}
	earlier := &operation{Daemon: New(in, opts), backends: o.backends}
	seen, err := in.Observe(ctx, false)
	if err != nil {
		return err
	}
	defer seen.Close()
	if seen.Held && seen.Record.State.Serving() {
		return nil
	}
	l, err := earlier.prepare(ctx, seen, false, lazy)
	if err == nil {
		l.next.Rejected = last.Rejected
		_, err = earlier.launch(ctx, l, plan.Launch(l.Situation), &call{Goal: Goal{Lazy: lazy}})
	}
	return err
}

func (d *Daemon) writeUnits(ctx context.Context, l *launch, dryRun bool) (backend.Change, error) {
	ctx, cancel := context.WithTimeout(ctx, d.in.Timeouts.Manager)
	defer cancel()
	if l.job.CutShort = d.dir.InstallInterrupted(); !dryRun {
		if err := d.dir.BeginInstall(); err != nil {
			return backend.Change{}, err
		}
	}
	change, err := l.manager.Install(ctx, l.job, dryRun)
	if err != nil && !dryRun && !l.job.CutShort && !errors.Is(err, backend.ErrNotUndone) {
		d.dir.EndInstall()
	}
	for _, warning := range change.Warnings {
		d.opts.Logger.Warn(warning)
	}
	return change, err
}

// InstallChanges returns the files that Install would write or remove, and changes nothing.
func (d *Daemon) InstallChanges(ctx context.Context) ([]string, error) {
	name, err := d.installBackend()
	if err != nil || d.spec.Task != nil && !d.spec.Scheduled() {
		return nil, err
	}
	l, err := d.preview(true)
	if err != nil {
		return nil, err
	}
	backends := d.in.Backends()
	defer backends.Close()
	if l.manager, err = backends.Manager(ctx, name); err != nil {
		return nil, noManager(name, err)
	}
	if l.job = d.job(l.next, true); d.spec.Scheduled() {
		l.job = d.timerJob(l.next, true, name, schedule.CallerZone())
	}
	change, err := d.writeUnits(ctx, l, true)
	return change.Paths, err
}

func (d *Daemon) installBackend() (string, error) {
	found, exists := observe.FindInstalled(d.spec)
	_, ours := d.in.Installed()
	switch {
	case d.opts.Backend != "" && !registry.Get(d.opts.Backend).Units:
		return "", errors.New("an installed daemon belongs to a service manager, and the detached backend was asked for; leave the backend out")
	case exists && !ours:
		return "", fmt.Errorf("it is installed with the state directory %s; uninstall that one first", instance.Dir(found.Instance).Base())
	case d.opts.Backend != "":
		return d.opts.Backend, nil
	case exists:
		return found.Backend, nil
	}
	return registry.Native(), nil
}

func noManager(name string, err error) error {
	return fmt.Errorf("it needs %s, but %w; a plain start needs no service manager, and neither does a render of the files", name, err)
}

// Uninstall stops an installed daemon, removes its units, and returns their paths.
func (d *Daemon) Uninstall(ctx context.Context) ([]string, error) {
	if _, ok := d.in.Installed(); !ok {
		return nil, nil
	}
	o, err := d.begin(ctx, instance.Uninstall, false)
	if err != nil {
		return nil, err
	}
	defer o.end()
	return o.uninstall(ctx)
}

func (o *operation) uninstall(ctx context.Context) ([]string, error) {
	found, ok := o.in.Installed()
	if !ok {
		return nil, nil
	}
	if !found.Ours {
		return nil, fmt.Errorf("%s was not written by toolctl; remove the daemon where it is declared, such as in home-manager", found.Path)
	}
	manager, err := o.backends.Manager(ctx, found.Backend)
	if err != nil {
		return nil, noManager(found.Backend, err)
	}
	if err := o.stopEverything(ctx, "it was uninstalled"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, o.in.Timeouts.Manager)
	defer cancel()
	removed, err := manager.Uninstall(ctx, o.spec)
	if err == nil {
		o.unprotect()
	}
	return removed, err
}

// Render returns the files that an install for the given manager would write.
func (d *Daemon) Render(target string) ([]units.File, error) {
	d.warnOfMistakes()
	keeper, err := d.keeper(instance.Launch{})
	if err == nil && d.spec.Scheduled() {
		return render(target, d.timerJob(instance.Launch{Keeper: keeper, Source: d.opts.Manifest}, true, target, schedule.CallerZone()))
	} else if err != nil || d.spec.Task != nil {
		return nil, err
	}
	return render(target, d.job(instance.Launch{Keeper: keeper, Source: d.opts.Manifest, Needs: d.Needs()}, true))
}

func render(target string, job backend.Job) ([]units.File, error) {
	if b := registry.Get(target); b.Units {
		return b.Render(job)
	}
	return nil, fmt.Errorf("there are no files for %q; use systemd or launchd", target)
}

// installedShape changes when the installed files have to.
func installedShape(target string, job backend.Job) (string, error) {
	files, err := render(target, job)
	sum := sha256.New()
	for _, file := range files {
		if required := registry.Get(target).Required; required != nil {
			file.Content = required(file.Content)
		}
		fmt.Fprintf(sum, "%s\x00%s\x00", file.Name, file.Content)
	}
	return hex.EncodeToString(sum.Sum(nil)), err
}
