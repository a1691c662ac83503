package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// bringUp launches the daemon, in place of whatever was seen.
func (o *operation) bringUp(ctx context.Context, seen *sight, g *goal, action Action, reason string) (Result, error) {
	_, installed := o.installed()
	p, err := o.plan(ctx, *seen, g.renew == always || action == Spawned && !installed && g.renew != ifStale, g.lazy)
	if err != nil {
		return Result{}, err
	}
	return o.carryOut(ctx, seen, p, g, action, instance.Event{Reason: reason})
}

// refresh replaces a daemon that is stale or incompatible.
func (o *operation) refresh(ctx context.Context, seen *sight, j judgement, g *goal) (Result, error) {
	cause := instance.Event{Reason: "it was stale: " + summary(j.Reasons)}
	if j.State != stalekey.Stale {
		cause.Reason = fmt.Sprintf("it spoke contract %s, and a client needed %s", seen.record.Contract, o.spec.Contract)
	}
	if g.renew == implicitly {
		cause.From, cause.To = identity(seen.record.Key, seen.record.Contract), identity(j.key.Sum, o.spec.Contract)
	}
	p, err := o.plan(ctx, *seen, false, false)
	if err != nil {
		return Result{}, fmt.Errorf("the running daemon is left alone, because its replacement cannot launch: %w", err)
	}
	p.ifIdle = o.spec.OnStale == toolctl.StaleWhenIdle
	return o.carryOut(ctx, seen, p, g, Restarted, cause)
}

// carryOut is the one order of a restart. It starts from a plan, which exists
// only for a replacement that can launch, and goes on to capture, drain, see it
// gone, spawn and reattach. A plain spawn has nothing to capture or drain.
func (o *operation) carryOut(ctx context.Context, seen *sight, p *plan, g *goal, action Action, cause instance.Event) (Result, error) {
	if err := o.startNeeds(ctx, g); err != nil {
		return Result{}, err
	}
	var reattach Reattach
	if p.reason = cause.Reason; action == Restarted {
		o.announce(restarting)
		defer o.announce(starting)
		var err error
		if reattach, err = o.capture(ctx, *seen); err != nil {
			return Result{}, fmt.Errorf("the running daemon is left alone, because its state could not be captured: %w", err)
		}
		cause.State, cause.Asked, cause.PID = instance.Restarting, true, seen.record.PID()
		p.committed = func() { o.dir.Note(cause) }
	}
	record, err := o.launch(ctx, seen, p)
	if err != nil {
		return Result{}, err
	}
	if g.done == "" {
		g.done, g.reason = action, cause.Reason
	}
	if p.wasArmed && p.lazy {
		g.done = Adopted
	}
	if reattach != nil {
		if err := o.visit(ctx, record, o.spec.Contract, reattach); err != nil {
			return Result{}, fmt.Errorf("the new daemon runs, but could not be given the captured state: %w", err)
		}
	}
	if g.use || !p.lazy && !record.Contract.Serves(o.spec.Contract) {
		return Result{}, errAgain
	}
	result := Result{Action: g.done, Reason: g.reason, Status: o.describe(record, !record.Ended && record.Holder.PID != 0)}
	if record.Key != "" && !record.Ended {
		result.Status.Stale = Fresh
	}
	return result, nil
}

func (o *operation) capture(ctx context.Context, seen sight) (reattach Reattach, err error) {
	if o.opts.Capture == nil || seen.conn == nil || seen.record.Hosted || !seen.record.State.Serving() {
		return nil, nil
	}
	err = o.visit(ctx, seen.record, toolctl.Contract{}, func(ctx context.Context, old *Conn) (err error) {
		reattach, err = o.opts.Capture(ctx, old)
		return err
	})
	return reattach, err
}

// visit lends f a connection to the record's holder, and to no other.
func (o *operation) visit(ctx context.Context, record instance.Record, contract toolctl.Contract, f func(context.Context, *Conn) error) error {
	seen, err := o.greet(ctx, record, contract, false, time.Now().Add(o.limits.handshake))
	if err != nil {
		return err
	}
	conn := newConn(seen.conn, Result{Action: Adopted, Status: o.describe(seen.record, true)}, nil)
	defer conn.Close()
	if err := f(ctx, conn); err != nil {
		return err
	}
	conn.hangUp()
	return nil
}

// Reload sends the daemon's program its ReloadSignal, or has a native daemon
// run its Reload function.
func (s *Supervisor) Reload(ctx context.Context) error {
	seen, err := s.observe(ctx, false)
	if err != nil {
		return err
	}
	defer seen.close()
	switch {
	case seen.record.State == instance.Unresponsive && seen.held:
		return ErrUnresponsive
	case !seen.held || !seen.record.State.Serving():
		return ErrNotRunning
	}
	if _, err = s.ask(ctx, seen, wire.Request{Op: wire.OpReload}); errors.Is(err, errUnsent) {
		return ErrNotRunning
	}
	return err
}
