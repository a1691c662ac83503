package execute

import (
	"context"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// keeperMargin is added to a keeper's deadlines, so that it can keep its own.
const keeperMargin = 3 * time.Second

// startLimit is how long a holder may take to become ready.
func (d *Daemon) startLimit() time.Duration {
	if d.spec.Native {
		return d.spec.StartTimeout
	}
	return d.spec.StartTimeout + keeperMargin
}

// claim writes the claim for a launch that is about to be made.
func (o *operation) claim(l *launch, unit backend.Unit, inPlace bool) (*waiter, error) {
	old := l.seen.Record
	limit := o.startLimit()
	if inPlace {
		limit += o.stopLimit(old)
	}
	// A holder that a manager has started since the last look is as good as ours.
	record := o.dir.Record()
	previous := record.Holder
	if previous != old.Holder && !record.Ended && previous.Alive() {
		previous = old.Holder
	}
	return o.watchClaim(instance.Claim{
		Attempt: l.next.Attempt, Backend: unit.Backend, Unit: unit.Name,
		Previous: previous, Deadline: time.Now().Add(limit),
	})
}

// settleClaim deals with the claim of a caller that was killed or gave up.
func (o *operation) settleClaim(ctx context.Context) error {
	claim, open := o.dir.Claim()
	if !open {
		return nil
	}
	claim.Process = o.claimed(ctx, claim)
	record, isNew := o.successor(claim.Previous)
	switch {
	case !claim.Process.Alive(), !claim.Retained && isNew && !lostRace(claim, record.Holder) && (record.Served || record.State == instance.Listening || record.State == instance.Failed):
		o.dir.ReleaseClaim()
		return nil
	case claim.Retained:
		return o.ClaimError(claim.Process, o.spec.StartTimeout)
	}
	// The spawn is still under way, so this caller takes over the wait.
	if latest := time.Now().Add(o.spec.StopTimeout + o.spec.StartTimeout); claim.Deadline.After(latest) {
		claim.Deadline = latest
	}
	w, err := o.watchClaim(claim)
	if err != nil {
		return err
	}
	defer w.close()
	_, w.keepSockets = o.in.Installed()
	w.follow(claim.Process)
	if _, err := w.await(ctx); w.phase != plan.Released || ctx.Err() != nil {
		return err
	}
	return nil // if it failed, this caller has a try of its own
}

// claimed finds the process of a claim, whose caller may have died before it
// could write it down.
func (o *operation) claimed(ctx context.Context, claim instance.Claim) proc.ID {
	process := claim.Process
	if process.PID == 0 && claim.Unit != "" {
		process, _ = proc.Identify(o.backends.Inspect(ctx, backend.Unit{Backend: claim.Backend, Name: claim.Unit}).PID)
	} else if process.PID == 0 {
		process, _ = proc.FindLeader(instance.EnvSpawn, claim.Attempt)
	}
	if process == claim.Previous {
		return proc.ID{}
	}
	return process
}

// successor returns the record, and whether a holder after the previous one wrote it.
func (d *Daemon) successor(previous proc.ID) (instance.Record, bool) {
	record := d.dir.Record()
	return record, record.Holder != previous && record.Holder.Local()
}

// lostRace reports whether another process has taken the instance lock, as one
// that is run by hand can, and the claim's own process has yet to find that out.
// Until it has exited, it would take the lock as soon as a stop had freed it.
func lostRace(claim instance.Claim, holder proc.ID) bool {
	if holder.Within(claim.Process) || !claim.Process.Alive() {
		return false
	}
	spawn, _ := holder.Getenv(instance.EnvSpawn)
	return spawn != claim.Attempt
}

// ClaimError describes a process that was killed after the timeout and still lives.
func (d *Daemon) ClaimError(process proc.ID, timeout time.Duration) error {
	socket := d.dir.Record().Control
	if socket == "" {
		socket = fmt.Sprintf("not yet made in %s", d.dir)
	}
	return &ClaimError{PID: process.PID, Socket: socket, Lock: d.dir.InstanceLock(), Timeout: timeout, Grace: d.in.Timeouts.Kill}
}
