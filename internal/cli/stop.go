package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/toolctl-dev/toolctl/supervisor"
)

func (in *invocation) stop(ctx context.Context) error {
	if in.flags.all {
		return in.stopAll(ctx)
	}
	daemons, err := in.known().chosenOrRemoved()
	if err != nil {
		return err
	}
	return in.each("stop", daemons, needsLast, func(d *daemon) error {
		stop := d.Stop
		if in.flags.kill {
			stop = d.Kill
		}
		err := stop(ctx)
		if err == nil {
			in.printState(d, supervisor.Stopped, "")
		}
		return err
	})
}

func (in *invocation) stopAll(ctx context.Context) error {
	const label = "all daemons"
	stop := supervisor.StopAll
	if in.flags.kill {
		stop = supervisor.KillAll
	}
	err := stop(ctx, app, in.options(label, ""))
	in.waited(label)
	if errors.Is(err, context.Canceled) {
		err = errors.New("cannot stop all daemons: interrupted")
	}
	if err != nil {
		return &problem{status: statusFor(err), err: err, hint: `"toolctl status --all" shows which still run`}
	}
	in.printState(&daemon{label: label}, supervisor.Stopped, "")
	return nil
}

func (in *invocation) reload(ctx context.Context) error {
	c := in.known()
	daemons, err := c.named(c.lookupOrStored)
	if err != nil {
		return err
	}
	return in.each("reload", daemons, needsFirst, func(d *daemon) error {
		if d.Spec().Task != nil && !slices.Contains(in.args, d.label) {
			return nil // a group's
		} else if d.Spec().Task != nil {
			return fmt.Errorf(`it is a task; "%s" runs it again`, d.commandLine("run"))
		}
		err := d.Reload(ctx)
		if err == nil {
			in.result("%s: told to reload", d.label)
		}
		return err
	})
}
