package cli

import (
	"context"
	"os"

	"github.com/toolctl-dev/toolctl/supervisor"
)

func (in *invocation) stdio(ctx context.Context) error {
	c, err := in.declared()
	if err != nil {
		return err
	}
	d, err := c.lookup(in.args[0])
	if err != nil {
		return err
	}
	// A live line would go on for as long as the relay does.
	opts := in.options(d.label, d.Manifest())
	opts.Progress = nil
	for _, need := range d.needs {
		opts.Needs = append(opts.Needs, need.Supervisor)
	}
	if d.Supervisor, err = supervisor.New(d.Spec(), opts); err != nil {
		return err
	}
	if err := d.Stdio(ctx, in.flags.socket, os.Stdin, os.Stdout); ctx.Err() == nil {
		return in.cannot("relay to", d, err)
	}
	return nil
}
