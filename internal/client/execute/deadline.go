package execute

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// extraTime returns how much longer the daemon's program has asked to be given.
func (d *Daemon) extraTime() time.Duration {
	record := d.dir.Record()
	if record.Deadline.IsZero() || record.Ended || !record.Holder.Alive() {
		return 0
	} else if record.Hosted {
		return time.Until(record.Deadline) + keeperMargin
	}
	return time.Until(record.Deadline)
}

// extendable is a context whose deadline is not known in advance.
type extendable struct {
	context.Context
	done chan struct{}
	err  error
}

func (c *extendable) Done() <-chan struct{} { return c.done }

func (c *extendable) Err() error {
	select {
	case <-c.done:
		return c.err
	default:
		return nil
	}
}

// withTimeout is context.WithTimeout, but for the extra time that the program asks for.
func (d *Daemon) withTimeout(parent context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	parent, cancel := context.WithCancel(parent)
	ctx := &extendable{Context: parent, done: make(chan struct{})}
	go func() {
		defer close(ctx.done)
		for ctx.err = context.DeadlineExceeded; limit > 0; limit = d.extraTime() {
			if err := observe.Sleep(parent, limit); err != nil {
				ctx.err = err
				return
			}
		}
	}()
	return ctx, cancel
}

// warnIfKilled says so if a daemon that was told to stop at the given time had to be killed.
func (d *Daemon) warnIfKilled(old observe.Observation, told time.Time) {
	record := old.Record
	if !old.Held || time.Since(told) < record.StopTimeout {
		return
	}
	history, _ := d.dir.History() // without it there is only a native daemon's silence to go by
	history = slices.DeleteFunc(history, func(e instance.Event) bool { return e.Time.Before(told) })
	// A service manager kills a native daemon without a word in the history.
	endedInOrder := func(e instance.Event) bool {
		return e.PID == record.PID() && (e.State == instance.Stopped || e.State == instance.Failed || e.State == instance.Listening)
	}
	if slices.ContainsFunc(history, instance.Event.Killed) || !record.Hosted && !record.Holder.Alive() && !slices.ContainsFunc(history, endedInOrder) {
		d.opts.Logger.Warn(fmt.Sprintf("%s was killed, because it had not exited %s after its stop signal; set stop_signal to one that it exits on, or raise stop_timeout",
			d.spec.Name, record.StopTimeout))
	}
}

// ReloadTimeout bounds a reload. A keeper first waits for its program to say that one has begun.
func (d *Daemon) ReloadTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return d.withTimeout(ctx, d.startLimit()+d.in.Timeouts.Handshake+keeperMargin)
}

// stopAhead ends a keeper before its manager is asked to, if the manager would
// not give the program extra time. A connection can start the daemon again in
// between, so with sockets it is only for a program that sends messages.
func (o *operation) stopAhead(ctx context.Context, u backend.Unit, seen observe.Observation, reason string) error {
	record := seen.Record
	if !registry.Get(u.Backend).FixedStopTimeout || seen.Conn == nil || record.Unit != u.Name || !record.Hosted || !record.Notifies && len(record.Sockets) > 0 {
		return nil
	}
	return o.stopHolder(ctx, seen, reason, false)
}
