package keeper

import (
	"context"
	"errors"
	"fmt"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// retryError says that the keeper has ended for its manager to make the next try.
type retryError struct{ error }

// serve runs the program, again after each crash, until it is idle, finished,
// failed or stopped.
func (k *keeper) serve(state instance.State, reason string) (why string, err error) {
	if err := k.awaitNeeds(); err != nil {
		return "", err
	}
	defer k.retiring.Wait()
	defer k.closeProxy()
	for ; k.Context().Err() == nil; state = instance.Restarting {
		end := k.runOnce(state, reason)
		next := k.retry.Next(end, k.Sockets().Pending())
		if reason = end.Cause.Error(); !next.Again || k.Context().Err() != nil {
			return reason, next.Err
		}
		if k.Backend == instance.Systemd && !k.Record().Served {
			// Its start job has to fail, or whatever is ordered after it would wait without end.
			return "", retryError{end.Cause}
		}
		if k.Pause(reason, next); k.Context().Err() == nil {
			k.Amend(func(r *instance.Record) { r.Restarts++ })
		}
	}
	return "", nil
}

// runOnce launches the program, and returns once all its processes are gone.
func (k *keeper) runOnce(state instance.State, reason string) policy.Outcome {
	r, err := k.launch()
	if err != nil {
		return policy.Outcome{Kind: policy.Failed, Cause: err}
	}
	k.Amend(func(rec *instance.Record) { rec.Program, rec.Port = r.group, r.target.Port })
	k.Set(state, reason)
	r.watch() // after Set, which clears what the program has asked for
	select {
	case <-r.Ready:
	case <-r.Context.Done():
	}
	if end := r.Outcome(); k.spec.Task == nil && (end.Kind == policy.Running || end.WasReady) {
		for next := r; next != nil; next = k.supervise(r) {
			r = next
		}
	}
	return k.finish(r)
}

// launch starts a run of the program as it is on disk now.
func (k *keeper) launch() (*run, error) {
	attempt := instance.NewID()
	k.Amend(func(rec *instance.Record) { rec.Attempt, rec.Text = attempt, "" })
	_ = logfile.Mark(k.cfg.Dir.Log(), attempt)  // a full disk must not keep the program down
	if len(k.Sockets()) < len(k.spec.Sockets) { // a deleted one could not be bound again
		if err := k.Rebind(); err != nil {
			return nil, err
		}
	}
	port, err := sockets.PickPort(k.spec.Port, k.Record().Port)
	if err != nil {
		return nil, err
	}
	r, err := k.newRun(k.cfg.Launch, port)
	if err != nil {
		return nil, err
	}
	k.SetKey(r.key)
	if err := k.start(r); err != nil {
		return nil, err
	}
	k.SetTracker(r.tracker)
	return r, nil
}

// supervise makes a run that is ready the one that serves, until it is to end.
// It returns the run that has taken over from it, if one has.
func (k *keeper) supervise(r *run) *run {
	if err := k.openProxy(); err != nil {
		r.Send(policy.Event{Kind: policy.Error, Err: err})
		return nil
	}
	k.proxy.set(true, r.target.Port)
	r.Publish(k.Set)
	r.watchers.Go(func() { r.WatchIdle(k.Engine, nil) })
	if health := r.spec.Health.Probe; health.Kind != "" {
		go r.WatchHealth(func(ctx context.Context) error { return probe.Check(ctx, health, r.target) })
	}
	for {
		select {
		case <-r.Context.Done():
			return nil
		case request := <-k.cfg.Upgrades:
			if next := k.upgrade(r, request); next != nil {
				return next
			}
		case path := <-k.lost:
			if k.LostSocket() != "" {
				r.Send(policy.Event{Kind: policy.SocketDeleted, Err: fmt.Errorf("its socket %s was deleted", path)})
			}
		case request := <-k.cfg.Reloads:
			k.cfg.Dir.Note(instance.Event{State: k.Record().State, PID: r.main.Load().ID.PID, Reason: "it was told to reload"})
			if wait := r.reload(); request != nil {
				go func() { request <- wait() }()
			}
		}
	}
}

// finish ends what is left of a run, and waits until it is gone.
func (k *keeper) finish(r *run) policy.Outcome {
	end, state, spare, proxy := r.outcome(), instance.Stopping, k.Ending().Asker, k.proxy
	if k.spec.Task == nil && k.retry.Restarts(end) {
		state = instance.Restarting
	}
	if end.WasReady && !end.Graceful {
		// It is not ready from this moment. The record can wait for the next launch.
		k.Amend(func(rec *instance.Record) { rec.State, rec.Since = state, time.Now() })
	}
	if end.Kind == policy.Stopped || end.Kind == policy.LostSocket {
		k.closeProxy()
		defer proxy.await(proxyDrain) // for the program's last responses
	}
	if proxy.set(false, 0); end.Graceful {
		if k.Set(state, end.Cause.Error()); k.Context().Err() != nil {
			k.Notify(sd.SdNotifyStopping)
		}
		if !r.terminate(spare) {
			k.cfg.Dir.Note(instance.KilledEvent(state, r.main.Load().ID.PID, r.spec.StopTimeout))
		}
	}
	// Nothing may replace the program until it is gone, however long that takes.
	for errors.Is(r.kill(spare), context.DeadlineExceeded) {
		k.Set(instance.Unresponsive, "it was killed but has not exited")
	}
	r.close()
	exit := r.main.Load().Exit()
	k.Amend(func(rec *instance.Record) {
		rec.Program, rec.Main, rec.LastExit = proc.Group{}, proc.Group{}, exit.String()
	})
	if end.Kind == policy.LostSocket {
		if err := k.Rebind(); err != nil {
			end.Kind, end.Cause = policy.Failed, err
		}
	}
	return end
}
