// Package cli is the toolctl command. Results go to stdout and all else to
// stderr. commands.go describes each command once, for the parser, the help, the
// manual and the completions; errors.go owns the wording of failures and the exit
// statuses.
package cli

import (
	"context"
	"math"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
)

// app is the application that owns the daemons of manifests and ad hoc starts.
const app = "toolctl"

// invocation is one run of the program.
type invocation struct {
	*console
	command command
	flags   flagValues
	args    []string
	// argv is what follows "--", for a command that takes a program. It is nil
	// without the "--".
	argv []string
	// turn keeps a result of several lines together.
	turn sync.Mutex
}

// Main runs the command that args name, and returns the status to exit with.
func Main(args []string) int {
	growStack(args)
	in := &invocation{console: &console{}}
	if status, ok := in.runLaunched(args); ok {
		return status
	}
	err := in.parse(args)
	if err == nil {
		err = in.command.run(in, in.context())
	}
	return in.finish(err)
}

// growStack has the runtime enlarge the stack once, while it is shallow. Each
// later doubling would read the tables of every function on it, and the page
// faults of that are felt in a warm start.
//
//go:noinline
func growStack(args []string) {
	if len(args) > math.MaxInt32 { // never, so the frame is not even touched
		var frame [24 << 10]byte
		runtime.KeepAlive(&frame)
	}
}

// context ends at the first signal that asks the program to. The second one has
// its usual effect.
func (in *invocation) context() context.Context {
	if in.command.signals == untouched {
		return context.Background()
	}
	ctx, cancel := context.WithCancel(context.Background())
	if in.command.name == "start" {
		return lazyContext{ctx, sync.OnceFunc(func() { in.takeSignals(cancel) })}
	}
	in.takeSignals(cancel)
	return ctx
}

// lazyContext takes the signals only once something waits on it, as a start does
// before it changes anything. That spares a start that adopts a thread.
type lazyContext struct {
	context.Context
	arm func()
}

func (c lazyContext) Done() <-chan struct{} {
	c.arm()
	return c.Context.Done()
}

func (in *invocation) takeSignals(cancel context.CancelFunc) {
	asked := make(chan os.Signal, 1)
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		if !signal.Ignored(sig) { // as under nohup
			signal.Notify(asked, sig)
		}
	}
	if in.command.signals == seeThrough {
		// Caught, because children would inherit its being ignored.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	}
	go func() {
		defer cancel()
		<-asked
		signal.Stop(asked)
		if in.command.signals == seeThrough {
			in.note("interrupted; waiting for a known state (interrupt again to exit at once)")
		}
	}()
}

// signalPolicy says what signals do to a command.
type signalPolicy int

const (
	untouched  signalPolicy = iota
	cancelling              // an interrupt ends its context
	seeThrough              // that, and a closed output does not end it half-way
)
