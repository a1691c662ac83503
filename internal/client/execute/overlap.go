package execute

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// oldExitWait is how long a call waits for the old program once the new one
// serves. Its connections may take much longer, and the keeper sees to them.
const oldExitWait = 3 * time.Second

// keeperRefusal is a keeper's reason for not starting a launch beside its program.
type keeperRefusal struct{ error }

func (o *operation) describeOverlap(l *launch) {
	record := l.seen.Record
	l.Overlap.Wanted = o.spec.Overlap && l.seen.Conn != nil && record.State.Serving()
	l.Overlap.UnitChanged = record.Backend != l.next.Backend
	missing := slices.DeleteFunc(l.next.UsedFeatures(), func(name string) bool { return slices.Contains(record.Features, name) })
	switch {
	case !record.Hosted:
		l.Overlap.KeeperObstacle = "a change of native needs a new keeper"
	case len(missing) > 0:
		l.Overlap.KeeperObstacle = fmt.Sprintf("the keeper that runs is too old for %s, and is replaced", strings.Join(missing, " and "))
	case l.last.Format != 0:
		l.Overlap.KeeperObstacle = instance.KeeperChange(l.last.Spec, o.spec)
	}
}

// startBeside has the keeper start the new program, and returns once that has taken over.
func (o *operation) startBeside(ctx context.Context, l *launch, c *call) error {
	if err := o.settleUpgrade(ctx, l.seen); err != nil {
		return err
	}
	// The old launch keeps its roots, since it stays if the new one fails.
	o.protect(ctx, l, "upgrade")
	_, err := o.askKeeper(ctx, l.seen, wire.Request{Op: wire.OpUpgrade, Upgrade: &wire.Upgrade{Launch: l.next, Cause: l.cause, OfStale: l.ofStale}})
	switch {
	case wire.Is(err, wire.Busy), errors.Is(err, observe.ErrUnsent):
		return errAgain
	case wire.Is(err, wire.Incompatible):
		return keeperRefusal{err}
	case err != nil:
		return err
	}
	o.progress("waiting for the new program to be ready (up to %s), while the old one serves", o.spec.StartTimeout)
	resp, err := o.awaitPhase(ctx, l.seen, instance.UpgradeStarting)
	if err != nil {
		return err
	}
	record := *resp.Status
	if failure := record.Upgrade.Failure; failure != "" {
		_ = stalekey.Unprotect(o.dir.Roots("upgrade")) // a root too many costs only disk
		reason := instance.UpgradeFailed + failure
		if record.State.Serving() && record.Program == l.seen.Record.Program {
			reason += fmt.Sprintf("; the old program (pid %d) keeps serving", record.PID())
		}
		return &StartError{Reason: reason, Log: resp.Output}
	}
	if o.hashAndProtect(ctx, l); l.Installed {
		o.dir.EndInstall()
	}
	c.done, c.reason, l.upgraded = Restarted, l.cause.Reason, record
	return nil
}

// settleUpgrade waits until the keeper has one program. It asks for another look
// if the upgrade of a client that was killed had yet to succeed or fail.
func (o *operation) settleUpgrade(ctx context.Context, seen observe.Observation) error {
	phase := seen.Record.Upgrade.Phase
	if phase == instance.UpgradeOver {
		return nil
	}
	o.progress("waiting for the last upgrade to finish")
	_, err := o.awaitPhase(ctx, seen, phase)
	if errors.Is(err, errKeeperEnded) || err == nil && phase == instance.UpgradeStarting {
		return errAgain
	}
	return err
}

// awaitOldExit returns the record once the old program is gone, or has had a moment.
func (o *operation) awaitOldExit(ctx context.Context, l *launch) (instance.Record, error) {
	defer o.warnIfKilled(l.seen, l.upgraded.Upgrade.Began)
	o.progress("waiting for the old program to finish")
	for deadline := time.Now().Add(oldExitWait); ; {
		resp, err := o.askKeeper(ctx, l.seen, wire.Request{Op: wire.OpUpgrade, Phase: instance.UpgradeDraining})
		if ctx.Err() != nil {
			return l.upgraded, nil // the upgrade has succeeded all the same
		} else if err != nil {
			return instance.Record{}, err
		}
		if record := *resp.Status; record.Upgrade.Phase != instance.UpgradeDraining || time.Now().After(deadline) {
			return record, nil
		}
	}
}

// awaitPhase returns once an upgrade has left a phase. The keeper's timeouts end
// each phase, unless a killed program does not exit.
func (o *operation) awaitPhase(ctx context.Context, seen observe.Observation, phase instance.UpgradePhase) (wire.Response, error) {
	limit := o.spec.StartTimeout + 2*max(o.spec.StopTimeout, seen.Record.StopTimeout) + o.in.Timeouts.Manager
	for from := time.Now(); ; {
		resp, err := o.askKeeper(ctx, seen, wire.Request{Op: wire.OpUpgrade, Phase: phase})
		if err != nil || resp.Status.Upgrade.Phase != phase {
			return resp, err
		}
		if resp.Status.Deadline.After(from) { // a program has asked for time
			from = resp.Status.Deadline
		}
		if time.Since(from) > limit {
			return resp, fmt.Errorf("an upgrade is still %s after %s; see its log, or stop it", phase, limit)
		}
	}
}

var errKeeperEnded = errors.New("its keeper ended during the upgrade; start it again")

// askKeeper is Ask for requests that a keeper may hold for a second.
func (o *operation) askKeeper(ctx context.Context, seen observe.Observation, req wire.Request) (wire.Response, error) {
	bounded, cancel := context.WithTimeout(ctx, o.spec.StartTimeout+o.in.Timeouts.Handshake+time.Second)
	defer cancel()
	resp, err := observe.Exchange(bounded, seen.Conn, req)
	switch {
	case ctx.Err() != nil:
		return resp, ctx.Err()
	case bounded.Err() != nil:
		return resp, fmt.Errorf("%w: its keeper went silent during the upgrade", observe.ErrUnresponsive)
	case errors.Is(err, observe.ErrInterrupted), errors.Is(err, observe.ErrUnsent) && req.Upgrade == nil:
		return resp, errKeeperEnded
	}
	return resp, err
}

// observeSettled observes a daemon once it has no upgrade under way.
func (o *operation) observeSettled(ctx context.Context) (observe.Observation, error) {
	for {
		seen, err := o.in.Observe(ctx, false)
		if err != nil || seen.Conn == nil || seen.Record.Upgrade.Phase == instance.UpgradeOver {
			return seen, err
		}
		err = o.settleUpgrade(ctx, seen)
		if seen.Close(); err != nil && !errors.Is(err, errAgain) {
			return observe.Observation{}, err
		}
	}
}
