package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/host/fdstore"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Stop ends the daemon and closes its sockets, and if asked ends its workers too.
func (d *Daemon) Stop(ctx context.Context, workers bool) error {
	if _, err := os.Stat(string(d.dir)); errors.Is(err, os.ErrNotExist) && len(d.spec.Sockets) == 0 && !d.spec.Scheduled() {
		_, installed := d.in.Installed()
		if _, alive := lock.NotifyBackup(d.dir.BackupLockKey()); !alive && !installed {
			return nil
		}
	}
	o, err := d.begin(ctx, instance.Stop, false)
	if err != nil {
		return err
	}
	defer o.end()
	if err := o.stopEverything(ctx, "a stop was asked for"); err != nil || !workers {
		return err
	}
	d.progress("waiting for its workers to end")
	return spawn.StopAll(ctx, d.dir.Workers(), d.spec.StopTimeout)
}

// stopEverything leaves no process, socket or transient unit of the instance.
func (o *operation) stopEverything(ctx context.Context, reason string) error {
	if err := o.disarm(ctx, reason); err != nil {
		return err
	}
	seen, err := o.in.Observe(ctx, false)
	if err != nil {
		return err
	}
	defer seen.Close()
	defer o.warnIfKilled(seen, time.Now())
	last, _ := o.dir.Launch()
	for _, u := range o.in.Units(seen, last) {
		if err := o.stopUnit(ctx, u, seen, reason); err != nil {
			return err
		}
	}
	if err := errors.Join(o.stopHolder(ctx, seen, reason, false), o.abortClaim(ctx)); err != nil {
		return err
	}
	if record := o.dir.Record(); record.Exiting() { // it ended by itself, as when it was idle
		o.reportStopping(record)
		record.AwaitExit(ctx, o.spec)
	}
	if err := o.stopOrphanedUnits(ctx, ""); err != nil {
		return err
	}
	o.forgetUnit()
	fdstore.Tidy(o.dir)
	if err := o.conclude(ctx, instance.Stopped, reason); err != nil {
		return err
	}
	if err := o.stopWatcher(ctx); err != nil {
		return fmt.Errorf("cannot end the process that watches its files: %w", err)
	}
	removeSocketFiles(last.Spec)
	removeSocketFiles(o.spec) // the launch may have been deleted
	if _, installed := o.in.Installed(); !installed {
		o.unprotect()
	}
	return nil
}

// abortClaim ends a spawn that has not taken the instance lock yet.
func (o *operation) abortClaim(ctx context.Context) error {
	claim, open := o.dir.Claim()
	if !open {
		return nil
	}
	if process := o.claimed(ctx, claim); process.Alive() {
		grace, cancel := context.WithTimeout(ctx, o.in.Timeouts.Kill)
		defer cancel()
		if proc.GroupOf(process).Kill(grace, proc.Self()) != nil {
			return cmp.Or(ctx.Err(), o.ClaimError(process, o.spec.StartTimeout))
		}
	}
	o.dir.RemoveSocket(claim.ReadySocket)
	o.dir.ReleaseClaim()
	return nil
}

// stopLimit is how long a holder may take to stop. A keeper needs a little more
// than its program.
func (d *Daemon) stopLimit(record instance.Record) time.Duration {
	limit := cmp.Or(record.StopTimeout, d.spec.StopTimeout)
	if record.Hosted {
		limit += keeperMargin
	}
	return limit
}

func (d *Daemon) reportStopping(record instance.Record) {
	d.progress("waiting for it to stop (up to %s)", cmp.Or(record.StopTimeout, d.spec.StopTimeout))
}

func (o *operation) stopUnit(ctx context.Context, u backend.Unit, seen observe.Observation, reason string) error {
	manager, err := o.backends.Manager(ctx, u.Backend)
	if errors.Is(err, backend.ErrSilent) {
		return fmt.Errorf("%s may still be loaded: %w; try again", u.Name, err)
	} else if err != nil {
		if seen.Held && seen.Record.Unit == u.Name && len(seen.Record.Sockets) > 0 {
			o.opts.Logger.Warn("the manager of "+u.Name+" cannot be reached from here, and may keep its sockets open; stop it again from a login shell", "error", err)
		}
		return ctx.Err() // a manager that is gone has no units, and a holder can be ended without it
	}
	if seen.Held {
		o.reportStopping(seen.Record)
	}
	if err := o.stopAhead(ctx, u, seen, reason); err != nil {
		return err
	}
	ctx, cancel := o.withTimeout(ctx, o.stopLimit(seen.Record)+o.in.Timeouts.Manager)
	defer cancel()
	return manager.Stop(ctx, u.Name, o.stopper(seen, reason))
}

func (o *operation) haltUnit(ctx context.Context, u backend.Unit, reason string) error {
	manager, err := o.backends.Manager(ctx, u.Backend)
	if err != nil {
		return err
	}
	ctx, cancel := o.withTimeout(ctx, o.spec.StopTimeout+o.in.Timeouts.Manager)
	defer cancel()
	return manager.Halt(ctx, u.Name, o.stopper(observe.Observation{}, reason))
}

// forgetUnit notes that the transient unit is gone.
func (o *operation) forgetUnit() {
	if last, ok := o.dir.Launch(); ok && last.Unit != "" {
		last.Unit, last.Shape, last.Backend = "", "", instance.Detached
		_ = o.dir.WriteLaunch(last, false) // failing that, the manager is asked once more
	}
}

// stopOrphanedUnits stops the instance's transient units, but for the known one.
// One whose name was lost, as when the launch or the operation lock is deleted,
// would keep the sockets, or come back after a crash.
func (o *operation) stopOrphanedUnits(ctx context.Context, known string) error {
	for _, b := range registry.All {
		if !b.Units || !b.MayHaveOrphans(o.spec, string(o.dir), known) {
			continue
		}
		manager, err := o.backends.Manager(ctx, b.Name)
		if err != nil {
			continue // a manager that is absent or silent does not prevent a stop
		}
		bounded, cancel := context.WithTimeout(ctx, o.in.Timeouts.Manager)
		names, _ := manager.Orphans(bounded, o.spec, string(o.dir), known)
		cancel()
		for _, name := range names {
			if err := o.stopUnit(ctx, backend.Unit{Backend: b.Name, Name: name}, observe.Observation{}, "its unit was orphaned"); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// stopper lets a manager call stopHolder, for whichever holder there is by then.
func (o *operation) stopper(seen observe.Observation, reason string) backend.End {
	return func(ctx context.Context) (err error) {
		if !seen.Held || !seen.Record.Holder.Alive() {
			if seen, err = o.in.Observe(ctx, false); err != nil {
				return err
			}
			defer seen.Close()
		}
		return o.stopHolder(ctx, seen, reason, false)
	}
}

// stopHolder asks the holder to stop, then signals, waits and kills, and returns
// once it has exited. With keep, its sockets live on.
func (o *operation) stopHolder(ctx context.Context, seen observe.Observation, reason string, keep bool) error {
	if !seen.Held {
		return nil
	}
	record, holder, limit := seen.Record, seen.Record.Holder, o.stopLimit(seen.Record)
	bounded, cancel := o.withTimeout(ctx, limit)
	defer cancel()
	if registry.Get(record.Backend).RestartsInTwoSteps && syscall.Getpgrp() == holder.PID {
		_ = syscall.Setpgid(0, 0) // launchd signals the holder's process group once it has exited
	}
	_, err := o.in.Ask(ctx, seen, wire.Request{Op: wire.OpShutdown, Keep: keep, Again: keep && registry.Get(record.Backend).RestartsInTwoSteps, Reason: reason})
	if !holder.Local() || holder == proc.Self() { // not a process that may be signalled
		if lock.AwaitFree(bounded, o.dir.InstanceLock()) != nil {
			return cmp.Or(ctx.Err(), fmt.Errorf("its instance lock is held by process %d on %q, which cannot be signalled from here; stop it there", holder.PID, holder.Host))
		}
		return nil
	}
	stopSignal := cmp.Or(record.StopSignal, syscall.SIGTERM)
	if err != nil && record.State != instance.Stopping && !errors.Is(err, observe.ErrUnsent) || holder.Stopped() {
		_, _ = holder.Signal(stopSignal), holder.Signal(syscall.SIGCONT)
	}
	if holder.Alive() {
		o.reportStopping(record)
	}
	if holder.Wait(bounded) == nil {
		if final := o.dir.Record(); final.Holder == holder {
			record = final
		}
		if record.Hosted && record.Ended {
			return nil // a keeper has seen its program gone
		}
		for _, group := range record.Groups() {
			_ = group.Ask(bounded, stopSignal, proc.Self()) // the sweep follows
		}
	}
	if ctx.Err() != nil {
		return fmt.Errorf("it has been told to stop, and is still stopping: %w", ctx.Err())
	}

	grace, cancel := context.WithTimeout(ctx, o.in.Timeouts.Kill)
	defer cancel()
	if holder.Signal(syscall.SIGKILL) == nil {
		o.dir.Note(instance.KilledEvent(instance.Stopping, holder.PID, limit))
	}
	if holder.Wait(grace) != nil || record.KillRemaining(grace) != nil {
		return cmp.Or(ctx.Err(), o.ClaimError(record.Survivor(), limit))
	}
	return nil
}

// conclude records a state for an instance that has no holder, and clears what a
// crashed one left. It takes the instance lock to do so, as only the holder may.
func (o *operation) conclude(ctx context.Context, state instance.State, reason string) error {
	held, err := lock.Try(o.dir.InstanceLock())
	if errors.Is(err, lock.ErrHeld) {
		return nil // a new holder writes its own record
	} else if err != nil {
		return err
	}
	defer func() { _ = held.Release() }()
	o.dir.RemoveTempFiles()
	record := o.dir.Record()
	if record.Ended && o.spec.Task != nil && state == instance.Stopped || record.Ended && record.State == state && (state != instance.Failed || record.Reason == reason) || record.State == "" && state == instance.Stopped {
		return nil
	}
	if record.Crashed() {
		if o.dir.ClearCrash(ctx, record, o.in.Timeouts.Kill) != nil {
			return cmp.Or(ctx.Err(), o.ClaimError(record.Survivor(), 0))
		}
		_ = stalekey.Unprotect(o.dir.Roots("program"))
		if record.Holder.Alive() { // a copied record, whose holder the next one must not wait for
			record.Holder = proc.ID{}
		}
	}
	record.State, record.Reason, record.Since = state, reason, time.Now()
	record.Ended, record.Program, record.Main, record.Session, record.Others = true, proc.Group{}, proc.Group{}, proc.Group{}, nil
	o.dir.Note(instance.Event{State: state, Reason: reason})
	if err := o.dir.WriteRecord(record); err != nil {
		o.opts.Logger.Warn("cannot write the record", "error", err)
	}
	return nil
}
