package keeper

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// prepareProbe runs before the launch.
func (r *run) prepareProbe(ctx context.Context) (err error) {
	for _, p := range []toolctl.Probe{r.spec.Ready, r.spec.Health.Probe} {
		if p.Kind == toolctl.ProbeSocket {
			// A killed program leaves its socket's file, and many refuse to bind over one.
			_ = sockets.RemoveAbandoned(p.Target) // failing that, the program says so
		}
	}
	switch ready := r.spec.Ready; ready.Kind {
	case toolctl.ProbeLog:
		r.matcher, err = logfile.NewMatcher(ready.Target)
	case toolctl.ProbeSocket:
		if probe.Check(ctx, ready, r.target) == nil {
			err = fmt.Errorf("another program already listens on %s; stop it, or choose another path", ready.Target)
		}
	}
	return err
}

// probeReady returns nil once the program is ready or, when ctx ends, why it is not.
func (r *run) probeReady(ctx context.Context) error {
	switch r.spec.Ready.Kind {
	case toolctl.ProbeStarted:
		return r.settle(ctx)
	case toolctl.ProbeNotify:
		<-ctx.Done()
		return errors.New("it sent no READY=1 to $NOTIFY_SOCKET")
	case toolctl.ProbeLog:
		select {
		case <-r.matcher.Matched():
			return nil
		case <-ctx.Done():
			return fmt.Errorf("no line of its output matched %q", r.spec.Ready.Target)
		}
	}
	err := probe.Until(ctx, r.spec.Ready, r.target)
	if errors.Is(err, syscall.ECONNREFUSED) && r.target.Port != 0 && r.spec.Ready.Kind != toolctl.ProbeSocket {
		return fmt.Errorf("nothing listens on port %d; have it bind {port} or $PORT on loopback", r.target.Port)
	}
	return err
}

// settle waits until the program has used no processor for a moment, or for a
// second at most. A program that fails at once is then reported on a slow
// machine too, and one that waits for work is ready without delay.
func (r *run) settle(ctx context.Context) error {
	r.awaitQuiet(ctx, 50*time.Millisecond, min(time.Second, r.spec.StartTimeout*9/10))
	return nil
}

// awaitQuiet returns once the program has used no processor for some time, or after limit.
func (r *run) awaitQuiet(ctx context.Context, quietTime, limit time.Duration) {
	const step = 10 * time.Millisecond
	quietSteps := int(quietTime / step)
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var last uint64
	for quiet := 0; quiet < quietSteps && probe.Sleep(ctx, step); {
		ticks, running := r.group.Busy()
		if quiet++; running || ticks != last {
			quiet, last = 0, ticks
		}
	}
}
