package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Stop ends the daemon and closes its sockets, and returns once it is gone. Its
// workers live on. Stopping a daemon that does not run is fine.
func (s *Supervisor) Stop(ctx context.Context) error { return s.stop(ctx, false) }

// Kill is Stop, and also ends the daemon's workers before it returns.
func (s *Supervisor) Kill(ctx context.Context) error { return s.stop(ctx, true) }

func (s *Supervisor) stop(ctx context.Context, workers bool) error {
	if _, err := os.Stat(string(s.dir)); errors.Is(err, os.ErrNotExist) && len(s.spec.Sockets) == 0 {
		_, installed := s.installed()
		if _, anchored := lock.PokeAnchor(s.dir.Anchor()); !anchored && !installed {
			return nil
		}
	}
	o, err := s.takeTurn(ctx, stopping)
	if err != nil {
		return err
	}
	defer o.done()
	if err := o.takeDown(ctx, "a stop was asked for"); err != nil || !workers {
		return err
	}
	s.progress("waiting for its workers to end")
	return spawn.StopAll(ctx, s.dir.Workers(), s.spec.StopTimeout)
}

// takeDown leaves no process, socket or transient unit of the instance.
func (o *operation) takeDown(ctx context.Context, reason string) error {
	seen, err := o.observe(ctx, false)
	if err != nil {
		return err
	}
	defer seen.close()
	last, _ := o.dir.Launch()
	for _, u := range o.units(seen, last) {
		if err := o.stopUnit(ctx, u, seen, reason); err != nil {
			return err
		}
	}
	if err := errors.Join(o.end(ctx, seen, reason, false), o.abortClaim(ctx)); err != nil {
		return err
	}
	if record := o.dir.Record(); record.Leaving() { // it ended unasked, as when it was idle
		o.tellOfStop(record)
		record.AwaitExit(ctx, o.spec)
	}
	if err := o.stopOrphanedUnits(ctx, ""); err != nil {
		return err
	}
	o.forgetUnit()
	if err := o.conclude(ctx, instance.Stopped, reason); err != nil {
		return err
	}
	removeSocketFiles(last.Spec)
	removeSocketFiles(o.spec) // the launch may have been deleted
	if _, installed := o.installed(); !installed {
		_ = stalekey.Unprotect(o.dir.Roots("keeper")) // a root too many costs only disk
	}
	return nil
}

// abortClaim ends a spawn that has not got as far as the gate.
func (o *operation) abortClaim(ctx context.Context) error {
	claim, open := o.dir.Claim()
	if !open {
		return nil
	}
	if process := o.claimed(ctx, claim); process.Alive() {
		grace, cancel := context.WithTimeout(ctx, o.limits.kill)
		defer cancel()
		if proc.GroupOf(process).Kill(grace, proc.Self()) != nil {
			return cmp.Or(ctx.Err(), o.claimError(process, o.spec.StartTimeout))
		}
	}
	o.dir.RemoveSocket(claim.Bell)
	o.dir.ReleaseClaim()
	return nil
}

// units returns every unit that may run the daemon or hold its sockets.
func (s *Supervisor) units(seen sight, last instance.Launch) []unit {
	var all []unit
	add := func(backend, name string) {
		if u := (unit{backend, name}); name != "" && !slices.Contains(all, u) {
			all = append(all, u)
		}
	}
	if seen.held {
		add(seen.record.Backend, seen.record.Unit)
	}
	add(last.Backend, last.Unit)
	if found, ok := s.installed(); ok {
		add(found.backend, found.Unit)
	}
	return all
}

// stopLimit is how long a holder may take to stop. A keeper needs a little more
// than its program.
func (s *Supervisor) stopLimit(record instance.Record) time.Duration {
	limit := cmp.Or(record.StopTimeout, s.spec.StopTimeout)
	if record.Hosted {
		limit += keeperMargin
	}
	return limit
}

func (s *Supervisor) tellOfStop(record instance.Record) {
	s.progress("waiting for it to stop (up to %s)", cmp.Or(record.StopTimeout, s.spec.StopTimeout))
}

func (o *operation) stopUnit(ctx context.Context, u unit, seen sight, reason string) error {
	manager, err := o.manager(ctx, u.backend)
	if errors.Is(err, backend.ErrSilent) {
		return fmt.Errorf("%s may still be loaded: %w; try again", u.name, err)
	} else if err != nil {
		if seen.held && seen.record.Unit == u.name && len(seen.record.Sockets) > 0 {
			o.opts.Logger.Warn("the manager of "+u.name+" cannot be reached from here, and may keep its sockets open; stop it again from a login shell", "error", err)
		}
		return ctx.Err() // a manager that is gone has no units, and a holder can be ended without it
	}
	if seen.held {
		o.tellOfStop(seen.record)
	}
	ctx, cancel := context.WithTimeout(ctx, o.stopLimit(seen.record)+o.limits.manager)
	defer cancel()
	return manager.Stop(ctx, u.name, o.ender(seen, reason))
}

func (o *operation) haltUnit(ctx context.Context, u unit, reason string) error {
	manager, err := o.manager(ctx, u.backend)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, o.spec.StopTimeout+o.limits.manager)
	defer cancel()
	return manager.Halt(ctx, u.name, o.ender(sight{}, reason))
}

// forgetUnit notes that the transient unit is no more.
func (o *operation) forgetUnit() {
	if last, ok := o.dir.Launch(); ok && last.Unit != "" {
		last.Unit, last.Shape, last.Backend = "", "", instance.Detached
		_ = o.dir.WriteLaunch(last, false) // failing that, the manager is asked once more
	}
}

// stopOrphanedUnits stops the instance's transient units, but for the known one.
// One whose name was lost, as when the launch or the turn's lock is deleted,
// would keep the sockets, or come back after a crash.
func (o *operation) stopOrphanedUnits(ctx context.Context, known string) error {
	backends := []string{instance.Systemd}
	if slices.ContainsFunc(launchd.Labels(string(o.dir)), func(label string) bool { return label != known }) {
		backends = append(backends, instance.Launchd)
	}
	for _, backend := range backends {
		for _, name := range o.orphans(ctx, backend, known) {
			if err := o.stopUnit(ctx, unit{backend, name}, sight{}, "its unit was orphaned"); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// orphans returns none if the manager is absent or silent: neither bars a stop.
func (o *operation) orphans(ctx context.Context, backend, known string) []string {
	manager, err := o.manager(ctx, backend)
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, o.limits.manager)
	defer cancel()
	names, _ := manager.Orphans(ctx, o.spec, string(o.dir), known)
	return names
}

// ender lets a manager end the holder our way, whichever holds the gate by then.
func (o *operation) ender(seen sight, reason string) backend.End {
	return func(ctx context.Context) (err error) {
		if !seen.held || !seen.record.Holder.Alive() {
			if seen, err = o.observe(ctx, false); err != nil {
				return err
			}
			defer seen.close()
		}
		return o.end(ctx, seen, reason, false)
	}
}

// end asks the holder to stop, then signals, waits and kills, and sees it gone.
func (o *operation) end(ctx context.Context, seen sight, reason string, keep bool) error {
	if !seen.held {
		return nil
	}
	record, holder, limit := seen.record, seen.record.Holder, o.stopLimit(seen.record)
	patient, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	_, err := o.ask(ctx, seen, wire.Request{Op: wire.OpShutdown, Keep: keep, Again: keep && record.Backend == instance.Launchd, Reason: reason})
	if !holder.Local() || holder == proc.Self() { // not a process that may be signalled
		if lock.AwaitFree(patient, o.dir.Gate()) != nil {
			return cmp.Or(ctx.Err(), fmt.Errorf("its gate is held by process %d on %q, which cannot be signalled from here; stop it there", holder.PID, holder.Host))
		}
		return nil
	}
	stopSignal := cmp.Or(record.StopSignal, syscall.SIGTERM)
	if err != nil && record.State != instance.Stopping && !errors.Is(err, errUnsent) || holder.Stopped() {
		_, _ = holder.Signal(stopSignal), holder.Signal(syscall.SIGCONT)
	}
	if holder.Alive() {
		o.tellOfStop(record)
	}
	if holder.Wait(patient) == nil {
		if final := o.dir.Record(); final.Holder == holder {
			record = final
		}
		if record.Hosted && record.Ended {
			return nil // a keeper has seen its program gone
		}
		for _, group := range record.Groups() {
			_ = group.Ask(patient, stopSignal, proc.Self()) // the sweep follows
		}
	}
	if ctx.Err() != nil {
		return fmt.Errorf("it has been told to stop, and is still stopping: %w", ctx.Err())
	}

	grace, cancel := context.WithTimeout(ctx, o.limits.kill)
	defer cancel()
	if holder.Signal(syscall.SIGKILL) == nil {
		o.dir.Note(instance.Event{State: instance.Stopping, PID: holder.PID, Reason: fmt.Sprintf("still running after %s, so it is killed", limit)})
	}
	if holder.Wait(grace) != nil || record.Sweep(grace) != nil {
		return cmp.Or(ctx.Err(), o.claimError(record.Survivor(), limit))
	}
	return nil
}

// conclude records a state for an instance that has no holder, and clears what a
// crashed one left. It takes the gate to do so, as only the holder may.
func (o *operation) conclude(ctx context.Context, state instance.State, reason string) error {
	gate, err := lock.Try(o.dir.Gate())
	if errors.Is(err, lock.ErrHeld) {
		return nil // a new holder speaks for itself
	} else if err != nil {
		return err
	}
	defer func() { _ = gate.Release() }()
	o.dir.RemoveScraps()
	record := o.dir.Record()
	if record.Ended && record.State == state && (state != instance.Failed || record.Reason == reason) || record.State == "" && state == instance.Stopped {
		return nil
	}
	if record.Crashed() {
		if o.dir.ClearCrash(ctx, record, o.limits.kill) != nil {
			return cmp.Or(ctx.Err(), o.claimError(record.Survivor(), 0))
		}
		_ = stalekey.Unprotect(o.dir.Roots("program"))
		if record.Holder.Alive() { // a copied record, whose holder the next one must not wait for
			record.Holder = proc.ID{}
		}
	}
	record.State, record.Reason, record.Since = state, reason, time.Now()
	record.Ended, record.Program, record.Session = true, proc.Group{}, proc.Group{}
	o.dir.Note(instance.Event{State: state, Reason: reason})
	if err := o.dir.WriteRecord(record); err != nil {
		o.opts.Logger.Warn("cannot write the record", "error", err)
	}
	return nil
}
