package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/host/fdstore"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// launch runs a plan, and ends the call with the new daemon.
func (o *operation) launch(ctx context.Context, l *launch, p plan.Plan, c *call) (Outcome, error) {
	if l.Restart {
		defer o.announce(instance.Start)
	}
	if l.seen.Conn != nil && l.seen.Record.Upgrade.Phase == instance.UpgradeStarting {
		// Its client was killed. If it succeeds, the keeper stores that launch over this one.
		return Outcome{}, o.settleUpgrade(ctx, l.seen)
	}
	defer func() { l.job.Sockets.Close() }()
	if !l.Installed {
		l.next.Unit = p.Unit.Name
	}
	if l.Restart && l.seen.Record.Hosted && !o.spec.Native && p.Steps[0].Op != plan.StartBeside {
		if release, err := fdstore.Hold(o.dir); err == nil { // failing that, the program begins with an empty store
			defer release()
		}
	}
	if p.CannotOverlap != "" {
		o.opts.Logger.Warn(fmt.Sprintf("the restart of %s cannot overlap, so the old program stops first: %s", o.spec.Name, p.CannotOverlap))
	}
	var record instance.Record
	for _, step := range p.Steps {
		if step.Op == plan.NoteRestart {
			defer o.warnIfKilled(l.seen, time.Now())
		}
		var err error
		if record, err = o.step(ctx, l, p, step, c); errors.As(err, new(keeperRefusal)) {
			l.Overlap.KeeperObstacle = err.Error()
			return o.launch(ctx, l, plan.Launch(l.Situation), c)
		} else if err != nil {
			return Outcome{}, err
		}
	}
	if err := c.finish(ctx, record); err != nil {
		return Outcome{}, err
	}
	if l.Armed && l.Lazy {
		c.done = Adopted
	}
	if c.Use || !l.Lazy && !record.Contract.Serves(o.spec.Contract) {
		return Outcome{}, errAgain
	}
	outcome := Outcome{Action: c.done, Reason: c.reason, Record: record, Live: !record.Ended && record.Holder.PID != 0}
	if record.Key != "" && !record.Ended {
		outcome.Verdict.State = stalekey.Fresh
	}
	return outcome, nil
}

// step runs one step. The last of a plan returns the new holder's record.
func (o *operation) step(ctx context.Context, l *launch, p plan.Plan, step plan.Step, c *call) (_ instance.Record, err error) {
	handingOver := len(l.job.Sockets) > 0
	switch step.Op {
	case plan.Capture:
		o.announce(instance.Restart)
		err = o.capture(ctx, l.seen, c)
	case plan.Prepare:
		o.hashAndProtect(ctx, l)
	case plan.TakeSockets:
		l.job.Sockets = o.takeSockets(ctx, l.seen)
	case plan.StopIfIdle:
		// Only the daemon can find itself idle and stop accepting in one step.
		if _, refused := o.in.Ask(ctx, l.seen, wire.Request{Op: wire.OpShutdown, IfIdle: true, Keep: handingOver, Reason: l.cause.Reason}); refused != nil {
			c.reattach, err = nil, errAgain
		}
	case plan.NoteRestart:
		l.cause.State, l.cause.Asked, l.cause.PID = instance.Restarting, true, l.seen.Record.PID()
		o.dir.Note(l.cause)
		c.stopped = l.cause.Reason
	case plan.WriteUnits:
		_, err = o.writeUnits(ctx, l, false)
	case plan.StopUnit:
		err = o.stopUnit(ctx, step.Unit, l.seen, l.cause.Reason)
	case plan.StopHolder:
		err = o.stopHolder(ctx, l.seen, l.cause.Reason, handingOver)
	case plan.StartBeside:
		err = o.startBeside(ctx, l, c)
	case plan.AwaitOldExit:
		return o.awaitOldExit(ctx, l)
	case plan.StoreLaunch:
		err = o.storeLaunch(l)
	default:
		if l.Installed && l.Can.LoadsAtStart {
			defer o.dir.EndInstall()
		}
		if step.Op == plan.Arm {
			return o.arm(ctx, l, p)
		}
		return o.spawn(ctx, l, p.Unit, step.Op)
	}
	return instance.Record{}, err
}

func (o *operation) capture(ctx context.Context, seen observe.Observation, c *call) (err error) {
	if o.opts.Capture == nil || seen.Conn == nil || seen.Record.Hosted || !seen.Record.State.Serving() {
		return nil
	}
	if c.reattach != nil && seen.Record.Holder != c.found {
		return nil // this holder has not been given the state yet
	}
	if c.reattach, err = o.opts.Capture(ctx, seen.Record); err != nil {
		return fmt.Errorf("the running daemon is left alone, because its state could not be captured: %w", err)
	}
	return nil
}

// takeSockets gets copies of a holder's sockets. Without them the new holder binds its own.
func (o *operation) takeSockets(ctx context.Context, seen observe.Observation) sockets.Set {
	if _, err := o.in.Ask(ctx, seen, wire.Request{Op: wire.OpSockets}); err != nil {
		return nil
	}
	_ = seen.Conn.SetDeadline(time.Now().Add(o.in.Timeouts.Handshake))
	defer func() { _ = seen.Conn.SetDeadline(time.Time{}) }()
	if _, err := seen.Conn.Write([]byte{0}); err != nil {
		return nil
	}
	set, _ := sockets.Receive(seen.Conn.UnixConn)
	return set
}

func (o *operation) storeLaunch(l *launch) error {
	if err := o.dir.WriteLaunch(l.next, l.Installed); err != nil {
		return fmt.Errorf("cannot store the launch: %w", err)
	}
	if l.Installed && !l.Can.LoadsAtStart {
		o.dir.EndInstall()
	}
	removeSocketFiles(l.last.Spec)
	if o.spec.Native {
		os.Remove(o.dir.Tries())
	}
	return nil
}

// removeSocketFiles removes what a crash has left of a Spec's sockets.
func removeSocketFiles(spec toolctl.Spec) {
	for _, address := range spec.Sockets {
		if address.Network() == "unix" {
			_ = sockets.RemoveAbandoned(string(address)) // failing that, the next bind does
		}
	}
}

func (o *operation) arm(ctx context.Context, l *launch, p plan.Plan) (_ instance.Record, err error) {
	ctx, cancel := context.WithTimeout(ctx, o.in.Timeouts.Manager)
	defer cancel()
	if p.Create {
		err = l.manager.Create(ctx, p.Unit.Name, l.job, true)
	} else {
		err = l.manager.Start(ctx, p.Unit.Name, true)
	}
	if err != nil {
		return instance.Record{}, err
	}
	if !l.Armed {
		_ = o.conclude(ctx, instance.Listening, "") // a connection may have started it already
	}
	return instance.Record{
		State: instance.Listening, Backend: p.Unit.Backend, Unit: p.Unit.Name, Why: l.next.Why, Sockets: o.in.Addresses(),
	}, nil
}

// spawn writes the claim, has the backend launch the daemon, and waits for it.
func (o *operation) spawn(ctx context.Context, l *launch, unit backend.Unit, op plan.Op) (instance.Record, error) {
	inPlace := op == plan.RestartUnit || op == plan.ExitAndWait
	w, err := o.claim(l, unit, inPlace)
	if err != nil {
		return instance.Record{}, err
	}
	defer w.close()
	w.keepSockets = l.Installed || (l.Held || l.Armed) && len(o.spec.Sockets) > 0
	if inPlace {
		o.reportStopping(l.seen.Record)
		w.oldExited = w.exitOf(l.seen.Record.Holder)
	}
	previous := w.claim.Previous
	w.request(func(ctx context.Context) error { return o.startUnit(ctx, l, unit, op, previous) }, l.Can.Units)
	return w.await(ctx)
}

func (o *operation) startUnit(ctx context.Context, l *launch, unit backend.Unit, op plan.Op, previous proc.ID) (err error) {
	restart := func() error { return l.manager.Restart(ctx, unit.Name, o.stopper(l.seen, l.cause.Reason)) }
	switch op {
	case plan.CreateUnit:
		job := l.job
		job.Launch, job.Program = l.next, l.program
		return l.manager.Create(ctx, unit.Name, job, false)
	case plan.StartUnit:
		err = o.startVacant(ctx, l.manager, unit, previous)
	case plan.RestartUnit:
		if err = o.stopAhead(ctx, unit, l.seen, l.cause.Reason); err == nil {
			err = restart()
		}
	case plan.ExitAndWait:
		if err = o.stopHolder(ctx, l.seen, l.cause.Reason, true); err == nil {
			err = restart()
		}
	}
	if err != nil && !l.Installed && !errors.Is(err, backend.ErrSilent) && o.backends.Inspect(ctx, unit) == (backend.State{}) &&
		o.dir.Record().Holder == cmp.Or(previous, l.seen.Record.Holder) {
		return errAgain // the transient unit went with its last process
	}
	return err
}

// startVacant starts a unit that runs no holder. A manager finds nothing to do
// while the unit still has a process: the previous holder, whose exit it has yet
// to see, or one that has lost the instance lock and lingers.
func (o *operation) startVacant(ctx context.Context, manager backend.Manager, unit backend.Unit, previous proc.ID) (err error) {
	occupant := o.backends.Inspect(ctx, unit).PID
	mayBeStarting := occupant != 0 && (occupant != previous.PID || !previous.Local())
	if mayBeStarting {
		err = manager.Start(ctx, unit.Name, false)
	}
	for occupied := occupant != 0; ; {
		if mayBeStarting {
			_, isNew := o.successor(previous)
			if _, held, _ := o.dir.Holder(); isNew || held { // on a full disk there is no record
				return err
			}
		}
		if !occupied {
			return manager.Start(ctx, unit.Name, false)
		}
		if err := observe.Sleep(ctx, 2*time.Millisecond); err != nil {
			return err
		}
		occupied = o.backends.Inspect(ctx, unit).PID == occupant
	}
}
