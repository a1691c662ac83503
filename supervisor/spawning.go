package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// spawning is the wait for one spawn's outcome, and owns its claim.
type spawning struct {
	*operation
	claim instance.Claim
	phase phase
	// keepSockets leaves the sockets armed after a failure.
	keepSockets bool

	// life outlasts the caller's context, since a spawn that is given up has to
	// be seen gone.
	life  context.Context
	close func()
	bell  *notify.Listener
	child *proc.Child
	// job yields the manager's verdict, and is nil when none is awaited.
	job       chan error
	cancelJob context.CancelFunc
	// exited is closed once the process is gone, and is nil while it is unknown.
	exited <-chan struct{}
	// vacated is closed once the holder that a manager replaces is gone, and is
	// nil if there is none to wait for.
	vacated <-chan struct{}
}

func (o *operation) watchClaim(claim instance.Claim) (*spawning, error) {
	path, err := o.dir.SocketPath("bell.sock")
	if err != nil {
		return nil, err
	}
	w := &spawning{operation: o, claim: claim}
	if w.bell, err = notify.Listen(path); err != nil {
		o.dir.RemoveSocket(path)
		return nil, err
	}
	life, cancel := context.WithCancel(context.Background())
	w.life, w.close = life, func() {
		cancel()
		w.bell.Close()
		o.dir.RemoveSocket(path)
	}
	w.claim.Bell = path
	if err := o.dir.WriteClaim(w.claim); err != nil {
		w.close()
		return nil, fmt.Errorf("cannot store the claim: %w", err)
	}
	return w, nil
}

// hear applies news to the claim.
func (w *spawning) hear(n news) {
	before := w.phase
	switch w.phase = before.on(n); w.phase {
	case before:
	case released:
		w.dir.ReleaseClaim()
	case retained:
		w.claim.Retained = true
		_ = w.dir.WriteClaim(w.claim) // failing that, the claim stays as it was
	}
}

func (w *spawning) detach(p *plan, handed sockets.Set) {
	child, err := w.startDetached(p, handed)
	if err != nil {
		w.job = make(chan error, 1)
		w.job <- err
		return
	}
	w.child, w.exited, w.claim.Process = child, child.Done(), child.ID
	_ = w.dir.WriteClaim(w.claim) // failing that, it is found by its environment
}

func (w *spawning) delegate(job func(context.Context) error) {
	verdict := make(chan error, 1)
	ctx, cancel := context.WithCancel(w.life)
	w.job, w.cancelJob = verdict, cancel
	go func() { verdict <- job(ctx) }()
}

// endJob returns once no further request of the launch can reach the manager,
// where it would undo a stop.
func (w *spawning) endJob() {
	if w.job != nil && w.cancelJob != nil {
		w.cancelJob()
		w.opts.Logger.Debug("the launch was given up", "verdict", <-w.job)
		w.job = nil
	}
}

// follow watches for the exit of a process that is not a child.
func (w *spawning) follow(process proc.ID) {
	w.exited, w.claim.Process = w.exitOf(process), process
}

func (w *spawning) exitOf(process proc.ID) <-chan struct{} {
	exited := make(chan struct{})
	go func() {
		if process.Wait(w.life) == nil {
			close(exited)
		}
	}()
	return exited
}

// await returns once the new holder serves, or listens if it was told to.
func (w *spawning) await(ctx context.Context) (instance.Record, error) {
	tell := func() {
		w.vacated = nil
		w.progress("waiting for it to be ready (up to %s)", w.spec.StartTimeout)
	}
	if w.vacated == nil {
		tell()
	}
	deadline := time.NewTimer(time.Until(w.claim.Deadline))
	defer deadline.Stop()
	// The bell is a file that may be deleted, so there is a slow check too.
	recheck := time.NewTicker(250 * time.Millisecond)
	defer recheck.Stop()
	for {
		var cause error
		ended := false
		select {
		case <-w.bell.Messages():
		case <-recheck.C:
		case <-w.vacated:
			tell()
			continue
		case cause = <-w.job:
			w.job, ended = nil, cause != nil
		case <-w.exited:
			ended = true
		case <-deadline.C:
			return instance.Record{}, w.giveUp(fmt.Sprintf("it was not ready within %s", w.spec.StartTimeout), nil)
		case <-ctx.Done():
			return instance.Record{}, w.giveUp("its start was called off", ctx.Err())
		}
		record, isNew := w.successor(w.claim)
		if isNew && w.vacated != nil {
			tell()
		}
		if isNew && !record.Served && !record.Ended && !ended {
			// On a full disk the record lags behind its holder.
			if seen, err := w.greet(ctx, record, w.spec.Contract, false, time.Now()); err == nil {
				record = seen.record
				seen.close()
			}
		}
		switch {
		case isNew && !ended && outraced(w.claim, record.Holder):
		case isNew && record.State == instance.Failed && !record.Served:
			return instance.Record{}, w.failed(ctx, record, record.Reason)
		case w.job != nil:
		case isNew && (record.Served || record.State == instance.Listening):
			w.hear(sawReady)
			return record, nil
		case ended:
			return instance.Record{}, w.vanished(ctx, cause)
		case w.exited == nil:
			w.follow(w.claimed(ctx, w.claim)) // launchd is done at the fork
		}
	}
}

// vanished explains a process that ended, or never began, without a last word.
func (w *spawning) vanished(ctx context.Context, cause error) error {
	if errors.Is(cause, errAgain) {
		w.hear(sawNoLaunch)
		return cause
	}
	var exit string
	if w.child != nil {
		exit = w.child.Exit().String()
	} else if w.claim.Unit != "" {
		exit = w.managedExit(ctx)
	}
	if holder, held, _ := w.dir.Holder(); held && holder.Alive() && cause == nil && holder != w.claim.Process && holder.Start <= w.claim.Process.Start {
		w.hear(sawExit) // it lost the gate, which is success
		return errAgain
	}
	record, isNew := w.lastWord()
	reason := "it " + cmp.Or(exit, "ended") + " before it was ready"
	switch {
	case exit == "" && cause != nil:
		w.hear(sawNoLaunch)
		return errors.Join(cause, w.clear(cause.Error(), false))
	case isNew && record.Ended:
		reason = "it stopped before it was ready: " + record.Reason
	case !isNew && w.spec.Native && exit == "exited with status 0":
		reason += "; a native daemon has to call daemon.Main, and stay in the foreground"
	}
	if err := w.dir.CheckRoom(); err != nil {
		reason += "; " + err.Error()
	}
	return w.failed(ctx, record, reason)
}

// managedExit asks how the spawn has ended. The manager may learn of it a moment
// after this process has.
func (w *spawning) managedExit(ctx context.Context) string {
	for deadline := time.Now().Add(2 * time.Second); ; {
		state := w.inspect(ctx, unit{w.claim.Backend, w.claim.Unit})
		unaware := state.PID != 0 && state.PID == w.claim.Process.PID && !w.claim.Process.Alive()
		if !unaware || time.Now().After(deadline) || sleep(ctx, 5*time.Millisecond) != nil {
			return state.Exit
		}
	}
}

// failed clears up after a daemon that has given up by itself.
func (w *spawning) failed(ctx context.Context, record instance.Record, reason string) error {
	failure := w.startError(ctx, record, reason)
	if record.State == instance.Failed && record.Hosted && !record.Ended {
		w.hear(sawExit) // of the program: the keeper stays to hold the sockets
		return failure
	}
	if record.Ended { // it is on its way out
		leaving, cancel := context.WithTimeout(w.life, w.limits.kill)
		defer cancel()
		_ = record.Holder.Wait(leaving)
	}
	if err := w.clear(reason, record.Ended); err != nil {
		return errors.Join(failure, err)
	}
	return failure
}

// giveUp kills a spawn that has had its time.
func (w *spawning) giveUp(reason string, cause error) error {
	w.hear(timedOut)
	if w.claim.Process = w.claimed(w.life, w.claim); w.claim.Process.PID == 0 && w.job != nil && w.claim.Previous.Alive() {
		return errors.Join(errors.New("the old daemon is still stopping; its service manager will then start the new one"), cause)
	}
	record, _ := w.lastWord()
	if err := w.clear(reason, false); err != nil {
		return errors.Join(err, cause)
	}
	if cause != nil {
		return fmt.Errorf("%s, and it is stopped: %w", reason, cause)
	}
	return w.startError(w.life, record, reason)
}

// clear kills what is left of a failed spawn, and releases the claim if it sees
// the process gone. A daemon that has ended in order has seen to its manager.
func (w *spawning) clear(reason string, orderly bool) error {
	grace, cancel := context.WithTimeout(w.life, w.limits.kill)
	defer cancel()
	process := w.claim.Process
	_ = process.Signal(syscall.SIGKILL)
	// Whichever backend spawned it, it leads a session, and its program is in that.
	spawned := instance.Record{Holder: process, Session: proc.Group{Leader: process, Session: true}}
	if process.Wait(grace) != nil || spawned.Sweep(grace) != nil {
		w.claim.Process = spawned.Survivor()
		w.hear(timedOut)
		w.hear(timedOut)
		if w.endJob(); w.claim.Unit != "" {
			// The stop stays queued, or the manager would restart it once it has exited.
			queued, cancel := context.WithTimeout(w.life, 2*time.Second)
			defer cancel()
			_ = w.haltUnit(queued, unit{w.claim.Backend, w.claim.Unit}, reason)
		}
		return w.claimError(w.claim.Process, w.spec.StartTimeout)
	}
	w.endJob()
	var err error
	if u := (unit{w.claim.Backend, w.claim.Unit}); u.name != "" && !w.keepSockets {
		if err = w.stopUnit(w.life, u, sight{}, reason); err == nil {
			w.forgetUnit()
		}
	} else if u.name != "" && !orderly {
		err = w.haltUnit(w.life, u, reason)
	}
	w.hear(sawExit)
	_ = w.conclude(w.life, instance.Failed, reason) // the caller gets the reason in any case
	return err
}

// lastWord returns the new holder's record or, if it wrote none, one that leads
// to this attempt's output.
func (w *spawning) lastWord() (record instance.Record, written bool) {
	if record, written = w.successor(w.claim); !written {
		record = instance.Record{Backend: w.claim.Backend, Hosted: !w.spec.Native, Attempt: w.claim.Attempt}
	}
	return record, written
}
