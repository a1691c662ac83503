// Package cli is the toolctl command. Results go to stdout and all else to
// stderr. commands.go describes each command once, for the parser, the help, the
// manual and the completions; errors.go owns the wording of failures and the exit
// statuses.
package cli

import (
	"context"
	"os"
	"os/signal"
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
}

// Main runs the command that args name, and returns the status to exit with.
func Main(args []string) int {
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

// context ends at the first signal that asks the program to. The second one has
// its usual effect.
func (in *invocation) context() context.Context {
	if in.command.signals == untouched {
		return context.Background()
	}
	var wanted []os.Signal
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		if !signal.Ignored(sig) { // as under nohup
			wanted = append(wanted, sig)
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	// Handlers take a thread and several hand-overs to install, which a warm start
	// need not wait for: whatever changes something takes far longer to begin, and
	// is safe against a kill in any case.
	go func() {
		defer cancel()
		asked := make(chan os.Signal, 1)
		signal.Notify(asked, wanted...)
		if in.command.signals == seeThrough {
			// Caught, because children would inherit its being ignored.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
		}
		<-asked
		signal.Stop(asked)
		if in.command.signals == seeThrough {
			in.note("interrupted; waiting for a known state (interrupt again to exit at once)")
		}
	}()
	return ctx
}

// signalPolicy says what signals do to a command.
type signalPolicy int

const (
	untouched  signalPolicy = iota
	cancelling              // an interrupt ends its context
	seeThrough              // that, and a closed output does not end it half-way
)
