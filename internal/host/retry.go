package host

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// TryAgain is the exit status that asks a manager for another start (EX_TEMPFAIL).
const TryAgain = 75

// NewRetry returns the state of the retries before a first run.
func (e *Engine) NewRetry(awaited bool) policy.Retry {
	launch := e.cfg.Launch
	// A waiting connection learns of a failure by being closed.
	onDemand := launch.Lazy || launch.Spec.Autostart == toolctl.AutostartSocket
	awaited = awaited || onDemand && launch.Spec.Restart != toolctl.RestartAlways && e.Sockets().Pending()
	installed := e.Backend != instance.Detached && e.Unit != launch.Unit
	return policy.Retry{Restart: launch.Spec.Restart, Retries: instance.Retries(launch.Spec, installed), Awaited: awaited}
}

// ResumeRetry is NewRetry for this holder's first run. A manager restarts a
// failed holder at a steady pace, so the state passes from each record to the
// next, and the new holder waits out the pause. The reason is empty for a start
// that is not a retry.
func (e *Engine) ResumeRetry() (retry policy.Retry, reason string, err error) {
	last, spec := e.Previous, e.cfg.Launch.Spec
	awaited := e.Claimed || e.Backend == instance.Detached
	crashed := spec.Native && last.Crashed() && spec.Restart != toolctl.RestartNever
	handedOver := last.Ended && last.State == instance.Restarting && last.Holder.Local()
	if retry = e.NewRetry(awaited); awaited || !crashed && !handedOver {
		return retry, "", nil
	}
	retry.Score, retry.Awaited = last.Strikes, false
	reason, next := last.Reason, retry.Pause()
	next.Delay = min(next.Delay, time.Until(last.NextTry).Round(100*time.Millisecond))
	if crashed { // so it could not count its own end
		end := policy.Outcome{Kind: policy.Failed, Cause: errors.New("it ended without warning")}
		if last.Served {
			end.Kind, end.WasReady, end.Uptime = policy.Killed, true, time.Since(last.ReadyAt)
		}
		reason, next = end.Cause.Error(), retry.Next(end, false)
	}
	e.Amend(func(r *instance.Record) { r.Strikes, r.Restarts = retry.Score, last.Restarts })
	if next.Err == nil {
		e.ExtendManager(next.Delay + spec.StartTimeout)
		e.Pause(reason, next)
		e.Amend(func(r *instance.Record) { r.Restarts++ })
	}
	return retry, reason, next.Err
}

// CloseForRetry ends a holder whose manager is to make the next try.
func (e *Engine) CloseForRetry(reason string, retry policy.Retry) {
	e.Amend(func(r *instance.Record) { r.Strikes, r.NextTry = retry.Score, time.Now().Add(retry.Pause().Delay) })
	e.Close(instance.Restarting, reason)
}

// Pause waits before the next try. In a long pause the daemon is failed: it
// closes the waiting connections, and a later one ends the pause.
func (e *Engine) Pause(reason string, next policy.Decision) {
	if next.Delay <= 0 {
		return
	}
	ctx, cancel := context.WithTimeout(e.ctx, next.Delay)
	defer cancel()
	e.Amend(func(r *instance.Record) { r.NextTry = time.Now().Add(next.Delay) })
	defer e.Amend(func(r *instance.Record) { r.NextTry = time.Time{} })
	if !next.Slow {
		e.Set(instance.Restarting, fmt.Sprintf("%s; next try in %s", reason, next.Delay))
		<-ctx.Done()
		return
	}
	e.Set(instance.Failed, fmt.Sprintf("%s%s; next try in %s", policy.CrashLoop, reason, next.Delay))
	if set := e.Sockets(); len(set) > 0 {
		if RejectConnections(ctx, set); set.Await(ctx) == nil {
			return
		}
	}
	<-ctx.Done()
}
