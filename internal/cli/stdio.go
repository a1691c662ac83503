package cli

import (
	"context"
	"os"
)

func (in *invocation) stdio(ctx context.Context) error {
	in.noProgress = true // a live line would go on for as long as the relay does
	c, err := in.declared()
	if err != nil {
		return err
	}
	d, err := c.lookup(in.args[0])
	if err != nil {
		return err
	}
	if d.Spec().Task != nil {
		return in.misuse("%s is a task, and has no socket to relay to", d.label)
	}
	if err := d.Stdio(ctx, in.flags.socket, os.Stdin, os.Stdout); ctx.Err() == nil {
		return in.cannot("relay to", d, err)
	}
	return nil
}
