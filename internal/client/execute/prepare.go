package execute

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"syscall"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// launch is one that has passed every check that can be made beforehand: the
// facts for its plan, and the values for its steps. Making one disturbs no daemon.
type launch struct {
	plan.Situation
	// seen is what it replaces, and last the launch before it, or zero.
	seen    observe.Observation
	last    instance.Launch
	next    instance.Launch
	program instance.Program
	manager backend.Manager
	job     backend.Job
	// cause is a restart's entry in the history.
	cause instance.Event
	// ofStale says that it replaces a stale daemon, and upgraded is the record once it has overlapped one.
	ofStale  bool
	upgraded instance.Record
}

// resolve begins a launch, and checks its program, files and port.
func (d *Daemon) resolve(seen observe.Observation, recapture bool) (_ *launch, err error) {
	var next instance.Launch
	last, known := d.dir.Launch()
	if recapture || !known {
		next, err = d.dir.Capture(d.spec)
	} else {
		next, err = last.For(d.spec)
	}
	if err != nil {
		return nil, err
	}
	next.Source, next.Attempt, next.Needs = d.opts.Manifest, instance.NewID(), d.Needs()
	next.Unit, next.Shape, next.Port, next.Declared, next.Lazy = "", "", 0, nil, false
	if next.Keeper, err = d.keeper(last); err != nil {
		return nil, err
	}
	port, err := d.pickPort(seen)
	if err != nil {
		return nil, err
	}
	program, err := next.Resolve(port)
	if err != nil {
		return &launch{seen: seen, last: last, next: next}, err
	}
	if d.spec.Native {
		next.Port, next.Declared = port, program.Declared
	}
	return &launch{seen: seen, last: last, next: next, program: program}, nil
}

// preview is resolve without regard to the port, which the daemon may be using.
// The launch has no program if a needed task may yet make it.
func (d *Daemon) preview(recapture bool) (*launch, error) {
	l, err := d.resolve(observe.Observation{Held: true, Record: instance.Record{Port: d.spec.Port.Min}}, recapture)
	if l != nil && d.mayBeBuilt(err) {
		err = nil
	}
	return l, err
}

// pickPort returns a native daemon's port. A keeper picks its own, so for it
// this only shows that one is free.
func (d *Daemon) pickPort(seen observe.Observation) (int, error) {
	r, last := d.spec.Port, seen.Record.Port
	if (seen.Held || seen.Record.Crashed()) && r.Min <= last && last <= r.Max {
		return last, nil // if it is taken, then by what is being replaced
	}
	return sockets.PickPort(r, last)
}

// prepare makes the launch of a start or a restart.
func (o *operation) prepare(ctx context.Context, seen observe.Observation, recapture, lazy bool) (*launch, error) {
	l, err := o.resolve(seen, recapture)
	if err != nil {
		return nil, err
	}
	o.noteReplacedBuild(ctx, seen, l.last, &l.next)
	if err := o.chooseBackend(ctx, l); err != nil {
		return nil, err
	}
	l.Lazy, l.next.Lazy = lazy, lazy && !l.Can.Units
	if err := cmp.Or(o.checkUnmanaged(l), o.findUnit(ctx, l)); err != nil {
		return nil, err
	}
	if err := o.checkAddresses(ctx, seen, l.last); err != nil {
		return nil, err
	}
	if seen.Held {
		if err := o.dir.CheckDiskSpace(); err != nil {
			return nil, fmt.Errorf("cannot store the launch: %w", err)
		}
	}
	o.warnOfLimits(l)
	o.warnOfMistakes()
	o.warnOfUnenforced(l)
	if len(o.spec.Sockets) > 0 && o.spec.Activation == toolctl.ActivationFDs { // its connections would hang
		o.warnOfShell()
	}
	o.warnOfMissingProbes(l.program)
	o.warnOfEnvFiles(l.program)
	if old := seen.Record.Unit; seen.Held && old != "" && old != l.Unit.Name && registry.InUnit(old) {
		return nil, fmt.Errorf("the change needs a new unit, and this process would end with the old one (%s); restart it from outside the daemon", old)
	}
	o.describeOld(l)
	return l, nil
}

// describeOld completes the Situation with what the launch replaces.
func (o *operation) describeOld(l *launch) {
	record := l.seen.Record
	l.Units, l.SocketLost = o.in.Units(l.seen, l.last), l.Unit.Name != "" && lostSocketFile(l.last)
	if l.Held = l.seen.Held; l.Held {
		l.HolderUnit, l.CallerInside = record.Unit, syscall.Getpgrp() == record.PID()
		l.HolderListens = !registry.Get(record.Backend).Units && len(record.Sockets) > 0
		o.describeOverlap(l)
	}
}

// lostSocketFile reports whether the last launch had a Unix socket whose path no longer leads to it.
func lostSocketFile(last instance.Launch) bool {
	return slices.ContainsFunc(last.Spec.SocketNames(), func(name string) bool {
		address := last.Spec.Sockets[name]
		_, err := os.Lstat(string(address))
		return address.Network() == "unix" && (os.IsNotExist(err) || sockets.Abandoned(string(address)))
	})
}

// use gives the launch a backend, if that answers.
func (o *operation) use(ctx context.Context, l *launch, name, why string) (err error) {
	if l.manager, err = o.backends.Manager(ctx, name); err == nil {
		l.next.Backend, l.next.Why, l.Can = name, why, registry.Get(name).Capabilities
	}
	return err
}

func (o *operation) chooseBackend(ctx context.Context, l *launch) error {
	wanted, last, old := o.opts.Backend, l.last, l.seen.Record
	if found, ok := o.in.Installed(); ok && o.spec.Task == nil && cmp.Or(wanted, found.Backend) == found.Backend {
		err := o.use(ctx, l, found.Backend, "it is installed")
		if l.Installed = err == nil; l.Installed || wanted != "" {
			o.warnOfLogout(ctx, found.Backend)
			l.Unit, l.Outdated = found.AsUnit(), found.Ours
			return err
		}
		o.opts.Logger.Warn("it is installed, but its service manager does not answer, so it runs without", "error", err)
	}
	// Sockets cannot move between backends, so a daemon stays with its own,
	// unless that would now leave it inside the caller's service.
	switch {
	case wanted != "":
	case l.seen.Held && (registry.Get(old.Backend).Units || !registry.InService()):
		if o.use(ctx, l, old.Backend, old.Why) == nil {
			o.warnOfLogout(ctx, old.Backend)
			return nil
		}
	case !l.seen.Held && last.Unit != "" && len(last.Spec.Sockets) > 0 && o.backends.Inspect(ctx, unitOf(last)).Listening:
		o.warnOfLogout(ctx, last.Backend)
		return o.use(ctx, l, last.Backend, last.Why)
	}
	paths := slices.DeleteFunc([]string{string(o.dir), o.spec.Dir, l.program.Argv[0], l.next.Keeper}, func(path string) bool { return path == "" })
	choice, err := o.backends.Choose(ctx, wanted, paths...)
	if err != nil {
		return err
	}
	if choice.Warning != "" {
		o.opts.Logger.Warn(choice.Warning)
	}
	return o.use(ctx, l, choice.Name, choice.Why)
}

func unitOf(l instance.Launch) backend.Unit { return backend.Unit{Backend: l.Backend, Name: l.Unit} }

// findUnit finds out whether the unit that is there can run the new launch.
func (o *operation) findUnit(ctx context.Context, l *launch) (err error) {
	last, next := l.last, &l.next
	if l.Installed {
		if _, err := os.Stat(last.Keeper); err == nil && next.Keeper != "" && o.checkKeeper(last.Keeper) == nil {
			next.Keeper = last.Keeper // the one that was installed, not the caller's
		}
		l.job = o.job(*next, true)
		next.Shape, err = installedShape(next.Backend, l.job)
		l.Outdated = l.Outdated && (next.Shape != last.Shape || o.dir.InstallInterrupted())
		l.Armed = l.Lazy && o.backends.Inspect(ctx, l.Unit).Listening
		return err
	}
	l.job = o.job(*next, false)
	if next.Shape, err = l.manager.Shape(l.job); err != nil {
		return err
	}
	l.NewUnit = backend.Unit{Backend: next.Backend, Name: l.manager.Transient(o.spec, next.Attempt)}
	defined := registry.Get(next.Backend).Defined
	if last.Unit != "" && last.Backend == next.Backend && last.Shape == next.Shape && (defined == nil || defined(string(o.dir), last.Unit)) {
		state := o.backends.Inspect(ctx, unitOf(last))
		if l.Armed = state.Listening; l.Armed || state.Phase == backend.Running || state.Phase == backend.Starting {
			l.Unit = unitOf(last)
		}
	}
	return nil
}

// job says what a manager runs. A native daemon goes through toolctl only if
// there are files to read, or needs to see to, at each launch.
func (d *Daemon) job(l instance.Launch, installed bool) backend.Job {
	job := backend.Job{Spec: d.spec, Instance: string(d.dir), Log: d.dir.Log()}
	// The keeper runs a needed task. The task's own unit, if it has one, is its schedule's.
	job.Spec.Needs = slices.DeleteFunc(slices.Clone(d.spec.Needs), func(need toolctl.Need) bool {
		return slices.ContainsFunc(l.Needs, func(n instance.Need) bool { return n.Task && n.Name == need.Name })
	})
	if d.spec.Scheduled() { // this job is one run, and not the timer
		job.Spec.Task, job.Spec.Systemd = &toolctl.Task{Creates: d.spec.Task.Creates, Timeout: d.spec.Task.Timeout}, maps.Clone(d.spec.Systemd)
		delete(job.Spec.Systemd, "Timer")
	}
	switch {
	case installed && l.Source != "":
		job.Argv = []string{l.Keeper, "run", d.spec.Name, "--config", l.Source}
	case d.spec.Native && (l.Keeper == "" || len(d.spec.EnvFiles) == 0 && !l.Needs.Change(d.spec)):
		job.Argv = []string{"/bin/sh", d.dir.Script()}
	case installed:
		job.Argv = []string{l.Keeper, "run", d.spec.Name}
	default:
		job.Argv = []string{d.dir.KeeperLink(), "run", d.spec.Name}
	}
	return job
}
