package supervisor

import (
	"context"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// phase is where the claim on a spawn stands.
type phase int

const (
	waiting  phase = iota
	killing        // the deadline has passed
	released       // on an observation, and nothing else
	retained       // beyond this call
)

// news is something that happens to a spawn.
type news int

const (
	sawReady news = iota
	sawExit
	sawNoLaunch
	timedOut
)

// on returns the phase after a piece of news. A timeout never releases, and a
// process that turns ready while it is being killed is not believed.
func (p phase) on(n news) phase {
	switch {
	case p == released:
	case n == sawExit, n == sawNoLaunch, n == sawReady && p == waiting:
		return released
	case n == timedOut && p == waiting:
		return killing
	case n == timedOut:
		return retained
	}
	return p
}

// keeperMargin is added to a keeper's deadlines, so that it can keep its own.
const keeperMargin = 3 * time.Second

// claim writes the claim for a launch that is about to be made.
func (o *operation) claim(p *plan, inPlace bool, old instance.Record) (*spawning, error) {
	limit := o.spec.StartTimeout
	if !o.spec.Native {
		limit += keeperMargin
	}
	if inPlace {
		limit += o.stopLimit(old)
	}
	// A holder that a manager has started since the last look is as good as ours.
	previous := o.dir.Record().Holder
	if previous != old.Holder && previous.Alive() {
		previous = old.Holder
	}
	return o.watchClaim(instance.Claim{
		Attempt: p.launch.Attempt, Backend: p.launch.Backend, Unit: p.unit.name,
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
	record, isNew := o.successor(claim)
	switch {
	case !claim.Process.Alive(), !claim.Retained && isNew && !outraced(claim, record.Holder) && (record.Served || record.State == instance.Listening || record.State == instance.Failed):
		o.dir.ReleaseClaim()
		return nil
	case claim.Retained:
		return o.claimError(claim.Process, o.spec.StartTimeout)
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
	_, w.keepSockets = o.installed()
	w.follow(claim.Process)
	if _, err := w.await(ctx); w.phase != released || ctx.Err() != nil {
		return err
	}
	return nil // if it failed, this caller has a try of its own
}

// claimed finds the process of a claim, whose caller may have died before it
// could write it down.
func (o *operation) claimed(ctx context.Context, claim instance.Claim) proc.ID {
	process := claim.Process
	switch {
	case process.PID != 0:
	case claim.Unit != "":
		process, _ = proc.Identify(o.inspect(ctx, unit{claim.Backend, claim.Unit}).PID)
	default:
		process, _ = proc.FindLeader(instance.EnvSpawn, claim.Attempt)
	}
	if process == claim.Previous {
		return proc.ID{}
	}
	return process
}

// successor returns the record, and whether a holder wrote it after the claim.
func (s *Supervisor) successor(claim instance.Claim) (instance.Record, bool) {
	record := s.dir.Record()
	return record, record.Holder != claim.Previous && record.Holder.Local()
}

// outraced reports whether a rival has taken the gate, as one that is run by hand
// can, and the claim's own process has yet to find that out. Until it has left,
// it would take the gate as soon as a stop had freed it.
func outraced(claim instance.Claim, holder proc.ID) bool {
	if holder.Within(claim.Process) || !claim.Process.Alive() {
		return false
	}
	spawn, _ := holder.Getenv(instance.EnvSpawn)
	return spawn != claim.Attempt
}

func (s *Supervisor) claimError(process proc.ID, timeout time.Duration) error {
	socket := s.dir.Record().Control
	if socket == "" {
		socket = fmt.Sprintf("not yet made in %s", s.dir)
	}
	return &ClaimError{PID: process.PID, Socket: socket, Lock: s.dir.Gate(), Timeout: timeout, Grace: s.limits.kill}
}
