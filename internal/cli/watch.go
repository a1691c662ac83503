package cli

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// watch prints the state of all, and then each change: as a line, or in JSON as
// the whole array again.
func (in *invocation) watch(ctx context.Context, daemons []*daemon) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var mu sync.Mutex
	var first sync.WaitGroup // no change is shown until each has been seen once
	first.Add(len(daemons))
	seen, missing := make([]observation, len(daemons)), len(daemons)
	concurrently(len(daemons), len(daemons), func(i int) {
		arrived := sync.OnceFunc(first.Done)
		defer arrived()
		for status, err := range daemons[i].Watch(ctx) {
			if err != nil {
				cancel(in.cannot("watch", daemons[i], err))
				return
			}
			mu.Lock()
			isFirst := seen[i].daemon == nil
			if seen[i] = newObservation(daemons[i], status, nil); isFirst {
				missing--
			}
			if missing == 0 && (isFirst || in.flags.json) {
				if err := in.addUsage(seen); err != nil {
					cancel(err)
				}
			}
			switch {
			case missing > 0:
			case in.flags.json:
				if err := printJSON(in.console, seen, true); err != nil {
					cancel(err)
				}
			case isFirst:
				in.print(in.statusTable(seen))
			default:
				in.print(in.eventLine(supervisor.Event{Time: time.Now(), State: status.State, Reason: status.Reason, PID: status.PID}, time.TimeOnly, daemons[i].label))
			}
			mu.Unlock()
			arrived()
			if first.Wait(); ctx.Err() != nil {
				return
			}
		}
	})
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}
