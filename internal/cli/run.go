package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/host/keeper"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// runLaunched is the path of every cold start. A client has stored what to run,
// so there is nothing to parse and no manifest to read.
func (in *invocation) runLaunched(args []string) (status int, ok bool) {
	if len(args) != 2 || args[0] != "run" {
		return 0, false
	}
	if args[1] == instance.FeaturesFlag {
		in.result("%s", strings.Join(instance.Features(), " "))
		return 0, true
	}
	dir, launched := keeper.Launched(args[1])
	if !launched || dir == "" {
		return 0, false
	}
	return in.finish(in.runKeeper(context.Background(), args[1], keeper.Request{Dir: dir, Launched: true})), true
}

func (in *invocation) run(ctx context.Context) error {
	name := in.args[0]
	dir, launched := keeper.Launched(name)
	req := keeper.Request{Dir: dir, Launched: launched}
	if launched && dir != "" && in.flags.config == "" {
		return in.runKeeper(ctx, name, req)
	}
	c, err := in.declared()
	var d *daemon
	if err == nil {
		d, err = c.lookup(name)
	}
	if err != nil && launched && dir != "" {
		in.warn("%v; running %s as it was last started", err, name)
		return in.runKeeper(ctx, name, req)
	} else if err != nil {
		return err
	}
	spec := d.Spec()
	req.Spec, req.Source, req.Needs = &spec, d.Manifest(), d.describeNeeds()
	if !launched || dir == "" {
		req.Dir = instance.Dir(d.Dir())
	}
	if req.NeedsStarted = !launched; req.NeedsStarted {
		err := d.StartNeeds(ctx)
		if in.endProgress(); err != nil {
			return in.cannot("run", d, err)
		}
		req.Terminal = foregroundTerminal()
	}
	for {
		if err := in.runKeeper(ctx, name, req); !errors.Is(err, errOtherRun) {
			return err
		}
		in.note("%s is already running; it runs again once that has finished", name)
		waiting, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP) // the keeper has caught them
		err := lock.AwaitFree(waiting, req.Dir.InstanceLock())
		if stop(); err != nil {
			return in.cannot("run", d, err)
		}
	}
}

// errOtherRun says that a task that a user wants to run is running already. Status 0
// would claim that it has succeeded.
var errOtherRun = errors.New("it is already running")

// foregroundTerminal returns stdin if it is a terminal that this process may read.
func foregroundTerminal() *os.File {
	if group, err := unix.IoctlGetInt(0, unix.TIOCGPGRP); err != nil || int32(group) != int32(syscall.Getpgrp()) {
		return nil
	}
	return os.Stdin
}

// runKeeper turns this process into the daemon. From here on the keeper owns its
// signals and its children.
func (in *invocation) runKeeper(ctx context.Context, name string, req keeper.Request) error {
	req.Self, req.Stdout, req.SessionEnv = self(), os.Stdout, registry.SessionEnv
	req.Logger = slog.New(warnings{to: func(format string, args ...any) { in.note("warning: "+format, args...) }})
	if modes, err := term.GetState(0); err == nil && req.Terminal != nil {
		defer func() { _ = term.Restore(0, modes) }() // a debugger that is killed leaves it raw
		// Ctrl-Z would suspend only the keeper, and the program would read the shell's input.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGTSTP)
	}
	status, err := keeper.Main(ctx, req)
	_, taskFailed := errors.AsType[*keeper.TaskError](err)
	switch {
	case taskFailed:
		if !req.Launched {
			in.note("%s failed: %v", name, err)
		}
	case errors.Is(err, keeper.ErrRunning) && !req.Launched && req.Spec.Task != nil:
		return errOtherRun
	case errors.Is(err, keeper.ErrRunning):
		in.note("%s is already running", name)
	case errors.Is(err, keeper.ErrUnbound):
		in.note("%s has ended: %v", name, err)
		if os.Getenv(instance.EnvManager) != "" {
			in.closeSockets(ctx, req.Dir)
		}
	case err != nil && req.Launched && recorded(req.Dir):
	case err != nil:
		if !req.Launched {
			err = withHolder(ctx, req, err)
		}
		_ = in.report(fmt.Errorf("cannot run %s: %w", name, err)) // the keeper has chosen the status
		if !req.Launched {
			return exitFailed
		}
	}
	return exitStatus(status)
}

// withHolder names the daemon that has a taken address, as the status of the failed one does.
func withHolder(ctx context.Context, req keeper.Request, err error) error {
	if !errors.Is(err, syscall.EADDRINUSE) {
		return err
	}
	if s, errNew := supervisor.New(*req.Spec, supervisor.Options{StateDir: req.Dir.Base()}); errNew == nil {
		if status, _ := s.Status(ctx); status.State == supervisor.Failed {
			return errors.New(status.Reason)
		}
	}
	return err
}

// recorded reports whether a failure is in the record, and saying it again would
// only put it among the program's own output in the log.
func recorded(dir instance.Dir) bool {
	record := dir.Record()
	stderr, errStderr := os.Stderr.Stat()
	log, errLog := os.Stat(dir.Log())
	return record.State == instance.Failed && record.Holder.PID == os.Getpid() && errStderr == nil && errLog == nil && os.SameFile(stderr, log)
}

// closeSockets has the manager close the sockets of a daemon whose project is gone.
// The manager ends this process along with them.
func (in *invocation) closeSockets(ctx context.Context, dir instance.Dir) {
	launch, ok := dir.Launch()
	if !ok || len(launch.Spec.Sockets) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	s, err := supervisor.New(launch.Spec, supervisor.Options{StateDir: dir.Base()})
	if err == nil {
		err = s.Stop(ctx)
	}
	if err != nil {
		in.warn(`its sockets may still be listening: %v; "toolctl prune" clears them`, err)
	}
}
