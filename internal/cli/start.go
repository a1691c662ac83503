package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func (in *invocation) start(ctx context.Context) error {
	ctx = supervisor.Batch(ctx)
	c, err := in.declared()
	if err != nil {
		return err
	}
	var daemons []*daemon
	switch {
	case in.argv != nil:
		daemons, err = c.adHoc()
	case in.flags.port != "" || in.flags.ready != "":
		err = in.misuse("--port and --ready go with a command: toolctl start NAME --port P -- CMD")
	default:
		daemons, err = c.chosen()
	}
	if err == nil && in.flags.lazy {
		daemons, err = in.withSockets(daemons)
	}
	if err == nil {
		daemons, err = c.withNeeds(daemons)
	}
	if err != nil {
		return err
	}
	return in.launchEach(ctx, "start", daemons, func(d *daemon) error {
		if in.flags.lazy && len(d.Spec().Sockets) > 0 {
			return in.runAndPrint(ctx, d, d.Arm)
		}
		return in.runAndPrint(ctx, d, d.Start)
	})
}

// launchEach starts or restarts the daemons. With --json it then prints their
// statuses, those of the failed ones too.
func (in *invocation) launchEach(ctx context.Context, verb string, daemons []*daemon, launch func(*daemon) error) error {
	in.printsNeeds = true
	failure := in.launchInOrder(verb, daemons, launch)
	if !in.flags.json {
		return failure
	}
	var all []supervisor.Status
	for _, d := range daemons {
		if d.result != nil {
			all = append(all, *d.result)
		} else if status, err := d.Status(context.WithoutCancel(ctx)); err == nil { // each has reported the error
			all = append(all, status)
		}
	}
	return errors.Join(failure, printJSON(in.console, all, false))
}

// launchInOrder is each for a start.
func (in *invocation) launchInOrder(verb string, daemons []*daemon, launch func(*daemon) error) error {
	defer in.endProgress()
	return in.each(verb, daemons, needsFirst, func(d *daemon) error {
		if d.runsWithDependant() {
			return nil
		}
		return launch(d)
	})
}

// runsWithDependant reports whether d is a needed task that a command must not start
// itself: that would run one that is always due, or arm a schedule.
func (d *daemon) runsWithDependant() bool {
	return d.needed && (d.Spec().RunsAtEachLaunch() || d.Spec().Scheduled())
}

// withSockets returns the daemons that have sockets. One that was named must.
func (in *invocation) withSockets(daemons []*daemon) ([]*daemon, error) {
	const hint = `declare "sockets" in the manifest, or leave out --lazy`
	var with []*daemon
	for _, d := range daemons {
		if len(d.Spec().Sockets) > 0 {
			with = append(with, d)
		} else if len(in.args) > 0 {
			return nil, &problem{status: exitUsage, err: fmt.Errorf("cannot start %s lazily: it has no socket to wait on", d.label), hint: hint}
		}
	}
	if len(with) == 0 {
		return nil, &problem{status: exitUsage, err: errors.New("cannot start lazily: no daemon has a socket to wait on"), hint: hint}
	}
	return with, nil
}

// adHoc returns the user daemon that the command line describes.
func (c *catalog) adHoc() ([]*daemon, error) {
	switch {
	case len(c.args) != 1 || len(c.argv) == 0:
		return nil, c.misuse(`give one name before "--" and a command after it: toolctl start NAME -- CMD`)
	case c.flags.lazy:
		return nil, c.misuse("--lazy needs sockets, which only a manifest can declare")
	}
	name := c.args[0]
	if d, taken := c.set.Lookup(name); taken {
		return nil, &problem{status: exitUsage, err: fmt.Errorf("cannot start %s with another command: %s declares it", name, d.File),
			hint: fmt.Sprintf(`pick another name, or start that one with "toolctl start %s"`, name)}
	}
	if _, taken := c.set.Group(name); taken {
		return nil, &problem{status: exitUsage, err: fmt.Errorf("cannot start %s with a command: it is a group", name), hint: "pick another name"}
	}
	dir, err := os.Getwd()
	if err != nil {
		return nil, fmt.Errorf("cannot start %s: the current directory is not available: %w", name, err)
	}
	spec := toolctl.Spec{App: app, Name: name, Command: c.argv, Dir: dir}
	if c.flags.port != "" {
		if spec.Port, err = manifest.ParsePort(c.flags.port); err != nil {
			return nil, c.misuse("--port: %w", err)
		}
	}
	if c.flags.ready != "" {
		if spec.Ready, err = manifest.ParseReady(c.flags.ready, dir); err != nil {
			return nil, c.misuse("--ready: %w", err)
		}
	}
	if err := spec.Validate(); err != nil {
		return nil, c.misuse("cannot start %s: %w", name, err)
	}
	d, err := c.open(manifest.Daemon{Spec: spec}, name)
	return []*daemon{d}, err
}

func (in *invocation) restart(ctx context.Context) error {
	ctx = supervisor.Batch(ctx)
	daemons, err := in.restartable(ctx)
	if err != nil {
		return err
	}
	if len(daemons) == 0 {
		in.note("no daemon is running")
	}
	return in.launchEach(ctx, "restart", daemons, func(d *daemon) error {
		switch {
		case d.manifestErr != nil && in.flags.ifStale:
			in.warn("%s is left alone: %v", d.label, d.manifestErr)
			return nil
		case d.manifestErr != nil:
			return fmt.Errorf("it is left alone: %w", d.manifestErr)
		case d.Spec().Task != nil && !slices.Contains(in.args, d.label) && !in.flags.ifStale, d.needed: // only its own name forces a task
			return in.runAndPrint(ctx, d, d.Start)
		case in.flags.ifStale:
			return in.runAndPrint(ctx, d, d.RestartIfStale)
		}
		return in.runAndPrint(ctx, d, d.Restart)
	})
}

func (in *invocation) restartable(ctx context.Context) ([]*daemon, error) {
	if in.flags.all {
		all, err := in.known().allInstances()
		if err != nil && len(all) == 0 {
			return nil, err
		}
		in.failure = in.report(err)
		var running []*daemon
		for _, l := range observe(ctx, all) {
			if l.daemon.Spec().Task != nil {
				continue
			}
			// A daemon that only listens is restarted only for new settings.
			if l.err != nil || l.State != supervisor.Stopped && l.State != supervisor.Failed && (l.State != supervisor.Listening || in.flags.ifStale) {
				running = append(running, l.daemon)
			}
		}
		return running, nil
	}
	c, daemons, err := in.selected()
	if err != nil || in.flags.ifStale {
		return daemons, err
	}
	if daemons, err = c.withNeeds(daemons); err != nil {
		return nil, err
	}
	// A running need is not restarted, even if it is stale.
	return slices.DeleteFunc(daemons, func(d *daemon) bool { return d.needed && isServing(ctx, d) }), nil
}

func isServing(ctx context.Context, d *daemon) bool {
	status, err := d.Status(ctx)
	return err == nil && (status.State == supervisor.Ready || status.State == supervisor.Reloading || status.State == supervisor.Degraded)
}

// runAndPrint runs a start or a restart, and prints its outcome.
func (in *invocation) runAndPrint(ctx context.Context, d *daemon, operate func(context.Context) (supervisor.Result, error)) error {
	result, err := operate(ctx)
	if err == nil {
		in.printResult(d, result)
	}
	return err
}
