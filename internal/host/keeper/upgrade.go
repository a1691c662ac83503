package keeper

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

var errReplaced = errors.New("a new program has taken over")

// upgrade starts a launch beside the old run. It returns the new run if that has
// taken over, and otherwise nil. It goes on if its client is killed.
func (k *keeper) upgrade(old *run, req host.Upgrade) *run {
	if refusal := k.checkUpgrade(old, req.Launch); refusal.Error != nil {
		req.Answer <- refusal
		return nil
	}
	release, admitted := k.Activity.Admit() // it is not idle meanwhile
	if !admitted {
		req.Answer <- wire.Refuse(wire.Busy, "it is stopping because it is idle")
		return nil
	}
	defer release()
	req.Cause.State, req.Cause.Asked, req.Cause.PID = instance.Restarting, true, k.Record().PID()
	k.cfg.Dir.Note(req.Cause)
	upgrade := instance.Upgrade{Attempt: req.Launch.Attempt, Began: time.Now(), Phase: instance.UpgradeStarting, OfStale: req.OfStale}
	k.SetUpgrade(upgrade, nil)
	req.Answer <- wire.Response{}

	restoreModes := k.Sockets().SaveModes()
	next, err := k.launchBeside(old, req.Launch)
	if err != nil {
		k.failUpgrade(upgrade, err, nil)
		return nil
	}
	if err = k.awaitTrial(old, next); err == nil {
		if err = k.SetLaunch(req.Launch); err == nil {
			k.takeOver(old, next, req.Launch, upgrade)
			return next
		}
		err = fmt.Errorf("its launch cannot be stored: %w", err)
	}
	next.Send(policy.Event{Kind: policy.Error, Err: err})
	// In the background, so that a stop of the keeper ends both programs at once.
	k.retiring.Go(func() {
		k.retire(next)
		if old.Context.Err() == nil {
			restoreModes()
		}
		k.failUpgrade(upgrade, err, next.tail.Lines())
	})
	return nil
}

func (k *keeper) checkUpgrade(old *run, launch instance.Launch) wire.Response {
	if k.Record().Upgrade.Phase != instance.UpgradeOver || old.Context.Err() != nil {
		return wire.Refuse(wire.Busy, "a program is still ending")
	}
	if err := launch.Spec.Validate(); err != nil {
		return wire.Refuse(wire.Incompatible, err.Error())
	}
	if change := instance.KeeperChange(k.spec, launch.Spec); change != "" {
		return wire.Refuse(wire.Incompatible, change)
	}
	return wire.Response{}
}

func (k *keeper) launchBeside(old *run, launch instance.Launch) (*run, error) {
	_ = logfile.Mark(k.cfg.Dir.Log(), launch.Attempt) // a full disk is reported when the launch is stored
	port, err := sockets.PickOtherPort(launch.Spec.Port, old.target.Port)
	if err != nil {
		return nil, err
	}
	next, err := k.newRun(launch, port)
	if err != nil {
		return nil, err
	}
	next.tail = new(logfile.Tail)
	next.reports.setShown(false)
	if err := k.start(next); err != nil {
		return nil, err
	}
	k.recordGroup(next, next.group, false)
	next.watch()
	return next, nil
}

// takeOver makes the next run the keeper's own, and has the old one end.
func (k *keeper) takeOver(old, next *run, launch instance.Launch, upgrade instance.Upgrade) {
	old.Send(policy.Event{Kind: policy.StopRequested, Err: errReplaced}) // this ends its checks, and sends no signal
	old.reports.setShown(false)
	k.cfg.Launch, k.spec, k.retry = launch, launch.Spec, k.NewRetry(false)
	k.SetKey(next.key)
	k.SetTracker(next.tracker)
	drain := k.proxy.set(true, next.target.Port)
	k.Amend(func(r *instance.Record) {
		r.Program, r.Main, r.Others, r.Port = next.group, proc.Group{}, old.groups(), next.target.Port
		r.Attempt, r.State, r.Reason, r.Since, r.Restarts = launch.Attempt, instance.Ready, "", time.Now(), 0
	})
	next.reports.setShown(true)
	k.cfg.Dir.Note(instance.Event{State: instance.Ready, PID: k.Record().PID(), Reason: fmt.Sprintf("it took over from pid %d", old.main.Load().ID.PID)})
	upgrade.Phase = instance.UpgradeDraining
	k.SetUpgrade(upgrade, nil)
	k.retiring.Go(func() {
		// Behind the proxy a program need not know how to drain, so the keeper waits for it.
		ctx, cancel := context.WithTimeout(k.Context(), old.spec.StopTimeout)
		defer cancel()
		go func() { _ = old.main.Load().ID.Wait(ctx); cancel() }()
		drain(ctx)
		k.retire(old)
		upgrade.Phase = instance.UpgradeOver
		k.SetUpgrade(upgrade, nil)
	})
}

// retire ends a run that is not the one in the record, and waits until it is gone.
func (k *keeper) retire(r *run) {
	defer host.Go(k.Context(), func(ctx context.Context) { k.unblockAccept(ctx, r) })()
	// One that never became ready is killed, as in any start.
	if end := r.outcome(); end.Graceful && !errors.Is(end.Cause, policy.ErrNotReady) && !r.terminate(k.Ending().Asker) {
		k.cfg.Dir.Note(instance.KilledEvent(k.Record().State, r.main.Load().ID.PID, r.spec.StopTimeout))
	}
	for errors.Is(r.kill(k.Ending().Asker), context.DeadlineExceeded) {
		continue // no further upgrade begins until it is gone
	}
	r.close()
	k.Amend(func(rec *instance.Record) { rec.Others = nil })
}

func (k *keeper) failUpgrade(upgrade instance.Upgrade, cause error, output []string) {
	upgrade.Phase, upgrade.Failure = instance.UpgradeOver, cause.Error()
	record := k.Record()
	k.cfg.Dir.Note(instance.Event{State: record.State, PID: record.PID(), Reason: instance.UpgradeFailed + upgrade.Failure})
	k.SetUpgrade(upgrade, output)
}
