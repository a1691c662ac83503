package keeper

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// A new program that cannot be seen to serve is watched until it has been quiet
// for trialQuiet, or for trialLimit.
const (
	trialQuiet = 250 * time.Millisecond
	trialLimit = 2 * time.Second
)

// awaitTrial returns nil once the next run is fit to take over. If the old one
// ends meanwhile, connections wait for the next.
func (k *keeper) awaitTrial(old, next *run) error {
	defer host.Go(k.Context(), func(ctx context.Context) {
		select {
		case <-ctx.Done():
		case <-old.Context.Done():
			if k.Context().Err() == nil {
				k.proxy.set(false, 0)
				k.Set(instance.Restarting, old.Outcome().Cause.Error())
			}
		}
	})()
	began := time.Now()
	select {
	case <-next.Ready:
		if err := next.awaitServing(max(next.spec.StartTimeout-time.Since(began), 2*trialLimit)); err != nil && next.Context.Err() == nil {
			return fmt.Errorf("%w within %s: it passed its ready probe, but accepted no connection", policy.ErrNotReady, next.spec.StartTimeout)
		}
	case <-next.Context.Done():
	}
	for next.Context.Err() == nil {
		if next.messages.Drain(); !next.main.Load().ID.Alive() {
			probe.Sleep(next.Context, time.Millisecond) // its exit is about to end the run
			continue
		}
		if state := next.Snapshot().State; !state.Serving() {
			return fmt.Errorf("it was %s just after it was ready", state)
		}
		return nil
	}
	end := next.outcome()
	if end.WasReady && end.Kind != policy.Stopped {
		return fmt.Errorf("just after it was ready, %w", end.Cause)
	}
	return end.Cause
}

// awaitServing asks more of a ready program than its probe does. Servers such as
// gunicorn send READY=1, and open their port, before a worker has loaded the
// application, and accept a connection only once one has.
func (r *run) awaitServing(limit time.Duration) (err error) {
	ctx, cancel := context.WithTimeout(r.Context, limit)
	defer cancel()
	switch {
	case r.spec.Ready.Kind == toolctl.ProbeHTTP:
		return nil
	case r.spec.Activation == toolctl.ActivationProxy, r.target.Fallback == "" && r.spec.Ready.Kind == toolctl.ProbePort:
		err = probe.AwaitAccept(ctx, r.target)
	case r.target.Fallback != "":
		err = probe.AwaitSharedAccept(ctx, r.target, trialLimit)
	default:
		r.awaitQuiet(r.Context, trialQuiet, trialLimit)
		return nil
	}
	if errors.Is(err, probe.ErrUnknown) {
		return nil // it has stayed up for trialLimit
	} else if err == nil {
		probe.Sleep(r.Context, trialQuiet) // for one that dies of its first connection
	}
	return err
}

// unblockAccept frees a program that is told to stop while it is in accept. On a
// blocking socket that happens to one that was woken for a connection which the
// other program took. Only another connection ends its wait.
func (k *keeper) unblockAccept(ctx context.Context, r *run) {
	if r.spec.Activation != toolctl.ActivationFDs {
		return
	}
	for try := 0; try < 10 && probe.Sleep(ctx, 200*time.Millisecond); try++ {
		for _, socket := range k.Sockets() {
			if socket.Address.Network() != "udp" && socket.Blocking() {
				probe.Knock(ctx, socket.Address)
			}
		}
	}
}
