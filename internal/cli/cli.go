// Package cli is the toolctl command. Results go to stdout and all else to
// stderr. commands.go describes each command once, for the parser, the help, the
// manual and the completions; errors.go owns the wording of failures and the exit
// statuses.
package cli

import (
	"cmp"
	"context"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/toolctl-dev/toolctl/internal/host/keeper"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// app is the application that owns the daemons of manifests and ad hoc starts.
const app = "toolctl"

// invocation is one run of the program.
type invocation struct {
	// failure has been reported, and decides the exit status if nothing else fails.
	failure error

	*console
	app     *cli.App
	command *cli.Command // without a name if none was given
	flags   flagValues
	args    []string
	// argv is what follows "--", for a command that takes a program. It is nil
	// without the "--".
	argv []string
	// block keeps a result of several lines together.
	block sync.Mutex
	// printsNeeds says that a task that runs for another is printed as a result.
	printsNeeds bool
}

// Main runs the command that args name, and returns the status to exit with.
func Main(args []string) int {
	growStack(0)
	in := &invocation{console: &console{}}
	if status, ok := in.runLaunched(args); ok {
		return status
	}
	if len(args) == 4 && args[0] == keeper.NeedsCommand {
		return in.startNeedsFor(instance.Dir(args[1]), args[2], args[3])
	}
	in.app = in.newApp()
	return in.finish(in.execute(args))
}

// growStack has Go enlarge the stack once, while there is little on it. Doubling it
// deep inside the parsers is 3% of a warm start.
//
//go:noinline
func growStack(n int) byte {
	if n == 0 {
		return 0
	}
	var frame [24 << 10]byte
	frame[n] = 1
	return frame[n-1]
}

func (in *invocation) newApp() *cli.App {
	cli.HelpFlag = nil // the library's own would take "web" in "logs web -h" for a help topic
	cli.HelpPrinter = in.printTemplate
	a := &cli.App{
		Name: app, Usage: "run background daemons under systemd, launchd or neither",
		Commands: in.commands(), HideHelp: true, CustomAppHelpTemplate: "overview.tmpl",
		Flags:  append([]cli.Flag{toggle(&in.flags.version, "version", "Print the version.")}, in.flags.common()...),
		Action: in.action(in.topLevel, defaultSignals), OnUsageError: in.usageError,
		ExitErrHandler: func(*cli.Context, error) {}, // finish reports the error, and main exits
		Writer:         in.console,
	}
	for _, c := range a.Commands {
		c.Flags = append(c.Flags, in.flags.common()...)
		c.HideHelp, c.CustomHelpTemplate, c.OnUsageError = true, "command.tmpl", in.usageError
	}
	return a
}

// action adapts a command's function to the library.
func (in *invocation) action(run func(context.Context) error, signals signalPolicy) cli.ActionFunc {
	return func(c *cli.Context) error {
		if in.args = c.Args().Slice(); in.flags.help {
			return in.showHelp(in.command.Name)
		}
		if err := in.checkUsage(); err != nil {
			return err
		}
		err := run(in.signalContext(c.Context, signals))
		return cmp.Or(err, in.failure)
	}
}

// signalPolicy says what signals do to a command.
type signalPolicy int

const (
	defaultSignals    signalPolicy = iota
	cancelOnInterrupt              // an interrupt ends its context
	finishOnInterrupt              // that, and a closed output does not end it half-way
)

// signalContext ends at the first signal that asks the program to. The second one
// has its usual effect.
func (in *invocation) signalContext(ctx context.Context, policy signalPolicy) context.Context {
	if policy == defaultSignals {
		return ctx
	}
	ctx, cancel := context.WithCancel(ctx)
	received := make(chan os.Signal, 1)
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		if !signal.Ignored(sig) { // as under nohup
			signal.Notify(received, sig)
		}
	}
	if policy == finishOnInterrupt {
		// Caught, because children would inherit its being ignored.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	}
	go func() {
		defer cancel()
		<-received
		signal.Stop(received)
		if policy == finishOnInterrupt {
			in.note("interrupted; waiting for a known state (interrupt again to exit at once)")
		}
	}()
	return ctx
}
