package host

import (
	"context"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Why is the kind of an Ending.
type Why int

// The reasons for a holder to end.
const (
	Asked   Why = iota // by a client, a signal or the caller's context
	Idle               // nobody has used it for long enough
	Unbound            // the process, directory or lock that it is bound to has gone
	Broken             // it cannot go on
)

// Ending is why a holder ends.
type Ending struct {
	Why    Why
	Reason string
	// Asker is spared when the holder's processes are stopped: it may be one
	// of them, and is needed to start the next.
	Asker proc.ID
	// Again asks for an exit status on which the manager starts the next holder.
	Again bool
}

func (e *Ending) Error() string { return e.Reason }

// HandleSignals returns a context that ends on SIGTERM, SIGINT or stop, and
// passes reload to c.Reloads, until release is called.
func (c *Config) HandleSignals(ctx context.Context, stop, reload syscall.Signal) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, stop, reload)
	c.Reloads = make(chan Reload, 1)
	go func() {
		for sig := range signals {
			if sig == reload && sig != stop {
				Offer(c.Reloads, nil)
			} else {
				cancel(&Ending{Why: Asked, Reason: c.explainSignal(sig.(syscall.Signal))})
			}
		}
	}()
	return ctx, func() { signal.Stop(signals); close(signals); cancel(nil) }
}

// explainSignal reads the lease, which is the only way for a client that goes
// through the manager to give its reason.
func (c *Config) explainSignal(sig syscall.Signal) string {
	backend, _ := Manager(c.Launched)
	if backend == instance.Detached {
		return "it got " + unix.SignalName(sig)
	} else if lease, ok := c.Dir.Lease(); ok && lease.Reason != "start" {
		return "a client asked it to " + lease.Reason
	}
	return "it got " + unix.SignalName(sig) + " from " + backend + " or a user"
}

// Offer sends a value unless the channel is full.
func Offer[T any](ch chan<- T, value T) {
	select {
	case ch <- value:
	default:
	}
}

// Await calls wait, and returns when it does or when ctx ends.
func Await(ctx context.Context, wait func()) {
	ctx, done := context.WithCancel(ctx)
	go func() { defer done(); wait() }()
	<-ctx.Done()
}

// Go runs f in a goroutine. Calling stop ends its context and waits for it.
func Go(ctx context.Context, f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { f(ctx) })
	return func() { cancel(); running.Wait() }
}
