package cli

import (
	"context"
	"errors"
	"io"

	"github.com/toolctl-dev/toolctl/supervisor"
)

func (in *invocation) logs(ctx context.Context) error {
	lines, err := in.lineCount(200)
	if err != nil {
		return err
	}
	daemons, err := in.known().chosenOrRemoved()
	if err != nil {
		return err
	}
	opts := supervisor.LogOptions{Last: max(lines, 0), Follow: in.flags.follow}
	if lines == 0 {
		opts.Last = -1
	}
	screen := in.stdout()
	prefixes := screen.prefixes(daemons)
	// Followed logs interleave as they arrive. Past lines carry no time to sort by.
	limit := 1
	if in.flags.follow {
		limit = len(daemons)
	}
	failures := make([]error, len(daemons))
	concurrently(len(daemons), limit, func(i int) {
		d := daemons[i]
		var w io.Writer = in.console
		if len(daemons) > 1 || screen.width > 0 {
			lw := &lineWriter{to: in.console, screen: screen}
			if len(daemons) > 1 {
				lw.prefix = prefixes[i]
			}
			defer lw.flush()
			w = lw
		}
		if err := d.Logs(ctx, w, opts); ctx.Err() == nil {
			failures[i] = in.report(in.cannot("read the log of", d, err))
		}
	})
	return errors.Join(failures...)
}
