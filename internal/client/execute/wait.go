package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/journal"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// waiter waits for one spawn's outcome, and owns its claim.
type waiter struct {
	op    *operation
	claim instance.Claim
	phase plan.ClaimPhase
	began time.Time
	// keepSockets leaves the sockets armed after a failure.
	keepSockets bool

	// life outlasts the caller's context, since a spawn that is given up has to
	// be seen gone.
	life        context.Context
	close       func()
	readySocket *notify.Listener
	// job yields the manager's verdict, and is nil when none is awaited.
	job       chan error
	cancelJob context.CancelFunc
	// exited is closed once the process is gone, and is nil while it is unknown.
	exited <-chan struct{}
	// oldExited is closed once the holder that a manager replaces is gone, and is
	// nil if there is none to wait for.
	oldExited <-chan struct{}
}

func (o *operation) watchClaim(claim instance.Claim) (*waiter, error) {
	path, err := o.dir.SocketPath("bell.sock")
	if err != nil {
		return nil, err
	}
	w := &waiter{op: o, claim: claim, began: time.Now()}
	if w.readySocket, err = notify.Listen(path); err != nil {
		o.dir.RemoveSocket(path)
		return nil, err
	}
	life, cancel := context.WithCancel(context.Background())
	w.life, w.close = life, func() {
		cancel()
		w.readySocket.Close()
		o.dir.RemoveSocket(path)
	}
	w.claim.ReadySocket = path
	if err := o.dir.WriteClaim(w.claim); err != nil {
		w.close()
		return nil, fmt.Errorf("cannot store the claim: %w", err)
	}
	return w, nil
}

// applyEvent moves the claim on, and stores its release or retention.
func (w *waiter) applyEvent(e plan.ClaimEvent) {
	before := w.phase
	switch w.phase = before.On(e); w.phase {
	case before:
	case plan.Released:
		w.op.dir.ReleaseClaim()
	case plan.Retained:
		w.claim.Retained = true
		_ = w.op.dir.WriteClaim(w.claim) // failing that, the claim stays as it was
	}
}

// request has the backend launch the process. A service manager answers in the
// background; any other backend has forked by the time that this returns.
func (w *waiter) request(job func(context.Context) error, background bool) {
	verdict := make(chan error, 1)
	ctx, cancel := context.WithCancel(w.life)
	w.job, w.cancelJob = verdict, cancel
	if background {
		go func() { verdict <- job(ctx) }()
	} else if err := job(ctx); err != nil {
		verdict <- err
	} else {
		w.job = nil
		w.follow(w.op.backends.Inspect(ctx, w.unit()).Child)
		_ = w.op.dir.WriteClaim(w.claim) // failing that, it is found by its environment
	}
}

func (w *waiter) unit() backend.Unit {
	return backend.Unit{Backend: w.claim.Backend, Name: w.claim.Unit}
}

// endJob returns once no further request of the launch can reach the manager,
// where it would undo a stop.
func (w *waiter) endJob() {
	if w.job != nil {
		w.cancelJob()
		w.op.opts.Logger.Debug("the launch was given up", "verdict", <-w.job)
		w.job = nil
	}
}

// follow watches for the exit of a process that is not a child.
func (w *waiter) follow(process proc.ID) {
	w.exited, w.claim.Process = w.exitOf(process), process
}

func (w *waiter) exitOf(process proc.ID) <-chan struct{} {
	exited := make(chan struct{})
	go func() {
		if process.Wait(w.life) == nil {
			close(exited)
		}
	}()
	return exited
}

// await returns once the new holder serves, or listens if it was told to.
func (w *waiter) await(ctx context.Context) (instance.Record, error) {
	if w.op.spec.Task != nil {
		ctx = w.life // its program may have begun, and then it outlives the caller
	}
	tell := func() {
		w.oldExited = nil
		w.op.progress("waiting for it to be ready (up to %s)", w.op.spec.StartTimeout)
	}
	if w.oldExited == nil {
		tell()
	}
	deadline := time.NewTimer(time.Until(w.claim.Deadline))
	defer deadline.Stop()
	extend := func(by time.Duration) bool {
		if by <= max(0, time.Until(w.claim.Deadline)) {
			return false
		}
		w.claim.Deadline = time.Now().Add(by)
		deadline.Reset(by)
		_ = w.op.dir.WriteClaim(w.claim) // failing that, the next caller extends it too
		return true
	}
	// The socket is a file that may be deleted, so there is a slow check too.
	recheck := time.NewTicker(250 * time.Millisecond)
	defer recheck.Stop()
	for {
		var cause error
		ended := false
		select {
		case <-w.readySocket.Messages():
		case <-recheck.C:
		case <-w.oldExited:
			tell()
			extend(w.op.startLimit()) // the old daemon may have taken extra time
			continue
		case cause = <-w.job:
			w.job, ended = nil, cause != nil
		case <-w.exited:
			ended = true
		case <-deadline.C:
			if extend(w.op.extraTime()) {
				continue
			}
			return instance.Record{}, w.giveUp(fmt.Sprintf("it was not ready within %s; raise start_timeout if it needs longer", w.op.spec.StartTimeout), nil)
		case <-ctx.Done():
			return instance.Record{}, w.giveUp("its start was cancelled", ctx.Err())
		}
		record, isNew := w.op.successor(w.claim.Previous)
		if isNew && w.oldExited != nil {
			tell()
		}
		if isNew && !record.Served && !record.Ended && !ended {
			// On a full disk the record lags behind its holder.
			if seen, err := w.op.in.Handshake(ctx, record, w.op.spec.Contract, false, time.Now()); err == nil {
				record = seen.Record
				seen.Close()
			}
		}
		switch {
		case isNew && !ended && lostRace(w.claim, record.Holder):
		case isNew && record.State == instance.Failed && !record.Served:
			return instance.Record{}, w.failed(ctx, record, record.Reason)
		case w.job != nil:
		case isNew && record.Served && record.Ended && cause != nil: // its manager has failed the start
			return instance.Record{}, w.failed(ctx, record, cause.Error())
		case isNew && (record.Served || record.State == instance.Listening):
			w.applyEvent(plan.SawReady)
			return record, nil
		case ended:
			return instance.Record{}, w.vanished(ctx, cause)
		case w.exited == nil:
			w.follow(w.op.claimed(ctx, w.claim)) // launchd is done at the fork
		}
	}
}

// vanished explains a process that ended, or never began, and recorded no reason.
func (w *waiter) vanished(ctx context.Context, cause error) error {
	if errors.Is(cause, errAgain) {
		w.applyEvent(plan.SawNoLaunch)
		return cause
	}
	exit := w.exit(ctx)
	if holder, held, _ := w.op.dir.Holder(); held && holder.Alive() && cause == nil && holder != w.claim.Process && holder.Start <= w.claim.Process.Start {
		w.applyEvent(plan.SawExit) // another process has the instance lock, which is success
		return errAgain
	}
	record, isNew := w.lastRecord()
	reason := "it " + cmp.Or(exit, "ended") + " before it was ready"
	launchError := w.op.backends.Inspect(ctx, w.unit()).LaunchError
	switch {
	case launchError != "" && !isNew:
		reason = launchError
	case exit == "" && cause != nil:
		w.applyEvent(plan.SawNoLaunch)
		return errors.Join(cause, w.cleanUp(cause.Error(), false))
	case isNew && record.Ended:
		reason = "it stopped before it was ready: " + record.Reason
	case !isNew && w.op.spec.Native && exit == "exited with status 0":
		reason += "; a native daemon has to call daemon.Main, and stay in the foreground"
	}
	if err := w.op.dir.CheckDiskSpace(); err != nil {
		reason += "; " + err.Error()
	}
	return w.failed(ctx, record, reason)
}

// exit asks how the spawn has ended. The manager may learn of it a moment
// after this process has.
func (w *waiter) exit(ctx context.Context) string {
	for deadline := time.Now().Add(2 * time.Second); ; {
		state := w.op.backends.Inspect(ctx, w.unit())
		unaware := state.PID != 0 && state.PID == w.claim.Process.PID && !w.claim.Process.Alive()
		if !unaware || time.Now().After(deadline) || observe.Sleep(ctx, 5*time.Millisecond) != nil {
			return state.Exit
		}
	}
}

// failed cleans up after a daemon that has given up by itself.
func (w *waiter) failed(ctx context.Context, record instance.Record, reason string) error {
	failure := w.op.startError(ctx, record, reason)
	if start, ok := errors.AsType[*StartError](failure); ok && len(start.Log) == 0 && record.Holder.PID == 0 && registry.Get(w.claim.Backend).Journal {
		// It ended before it could write its own log.
		start.Log, _ = journal.OfUnit(ctx, w.op.in.JournalName(), w.claim.Unit, w.began, logLines)
	}
	if record.State == instance.Failed && record.Hosted && !record.Ended {
		w.applyEvent(plan.SawExit) // of the program: the keeper stays to hold the sockets
		return failure
	}
	if record.Ended { // it is exiting
		leaving, cancel := context.WithTimeout(w.life, w.op.in.Timeouts.Kill)
		defer cancel()
		_ = record.Holder.Wait(leaving)
	}
	if err := w.cleanUp(reason, record.Ended); err != nil {
		return errors.Join(failure, err)
	}
	return failure
}

// giveUp kills a spawn that has had its time.
func (w *waiter) giveUp(reason string, cause error) error {
	w.applyEvent(plan.TimedOut)
	if w.claim.Process = w.op.claimed(w.life, w.claim); w.claim.Process.PID == 0 && w.job != nil && w.claim.Previous.Alive() {
		return errors.Join(errors.New("the old daemon is still stopping; its service manager will then start the new one"), cause)
	}
	record, _ := w.lastRecord()
	if err := w.cleanUp(reason, false); err != nil {
		return errors.Join(err, cause)
	}
	if cause != nil {
		return fmt.Errorf("%s, and it is stopped: %w", reason, cause)
	}
	return w.op.startError(w.life, record, reason)
}

// cleanUp kills what is left of a failed spawn, and releases the claim if it sees
// the process gone. A daemon that has ended in order has told its manager.
func (w *waiter) cleanUp(reason string, orderly bool) error {
	grace, cancel := context.WithTimeout(w.life, w.op.in.Timeouts.Kill)
	defer cancel()
	process := w.claim.Process
	_ = process.Signal(syscall.SIGKILL)
	survives := process.Wait(grace) != nil
	// It leads a session, or under launchd a process group. A program may lead a session of its own.
	spawned := instance.Record{Holder: process, Session: proc.Group{Leader: process, Session: true}, Program: proc.Group{Leader: process}}
	if record := w.op.dir.Record(); record.Holder == process && record.Hosted {
		record.Session = spawned.Session
		spawned = record
	}
	if survives || spawned.KillRemaining(grace) != nil {
		w.claim.Process = spawned.Survivor()
		w.applyEvent(plan.TimedOut)
		w.applyEvent(plan.TimedOut)
		if w.endJob(); w.claim.Unit != "" {
			// The stop stays queued, or the manager would restart it once it has exited.
			queued, cancel := context.WithTimeout(w.life, 2*time.Second)
			defer cancel()
			_ = w.op.haltUnit(queued, w.unit(), reason)
		}
		return w.op.ClaimError(w.claim.Process, w.op.spec.StartTimeout)
	}
	w.endJob()
	var err error
	if u := w.unit(); u.Name != "" && !w.keepSockets {
		if err = w.op.stopUnit(w.life, u, observe.Observation{}, reason); err == nil {
			w.op.forgetUnit()
		}
	} else if u.Name != "" && !orderly {
		err = w.op.haltUnit(w.life, u, reason)
	}
	w.applyEvent(plan.SawExit)
	_ = w.op.conclude(w.life, instance.Failed, reason) // the caller gets the reason in any case
	return err
}

// lastRecord returns the new holder's record or, if it wrote none, one that leads
// to this attempt's output.
func (w *waiter) lastRecord() (record instance.Record, written bool) {
	if record, written = w.op.successor(w.claim.Previous); !written {
		record = instance.Record{Backend: w.claim.Backend, Hosted: !w.op.spec.Native, Attempt: w.claim.Attempt}
	}
	return record, written
}
