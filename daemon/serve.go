package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// bind ties the daemon to the process and directory of its Lifetime.
func (d *Daemon) bind() {
	e, life := d.engine, d.cfg.Lifetime
	if life.Dir != "" {
		e.Bind(life.Dir)
	}
	if life.PID != 0 {
		owner, _ := proc.Identify(life.PID) // one that is gone already is not waited for
		d.hooks.Go(func() {
			if owner.Wait(e.Context()) == nil {
				e.End(host.Unbound, fmt.Sprintf("process %d has exited", life.PID))
			}
		})
	}
}

// supervise runs what goes on while the daemon is ready, until it is to end.
func (d *Daemon) supervise() policy.Outcome {
	e, ctx, spec := d.engine, d.engine.Context(), d.spec
	// Clients and the manager enforce the start timeout and the watchdog.
	spec.Idle, spec.StartTimeout, spec.Watchdog = cmp.Or(d.cfg.Lifetime.Idle, spec.Idle), 0, 0
	m := host.NewMonitor(spec)
	defer context.AfterFunc(ctx, func() { m.Send(policy.Event{Kind: policy.StopRequested, Err: e.Ending()}) })()
	m.Send(policy.Event{Kind: policy.Ready})
	m.Publish(e.Set)
	if d.cfg.AfterReady != nil {
		release := d.Hold()
		d.hooks.Go(func() {
			defer release()
			if err := d.cfg.AfterReady(ctx, d); err != nil {
				d.fail(err)
			}
		})
	}
	d.hooks.Go(func() { m.WatchIdle(e, d.cfg.Lifetime.Busy) })
	if d.cfg.Health != nil || spec.Health.Probe.Kind != "" {
		d.hooks.Go(func() { m.WatchHealth(d.checkHealth) })
	}
	if period, _ := sd.SdWatchdogEnabled(false); period > 0 { // a malformed value turns it off
		d.hooks.Go(func() { d.pingWatchdog(ctx, period) })
	}
	d.hooks.Go(func() { d.serveReloads(ctx) })
	<-m.Context.Done()
	end := m.Outcome()
	if end.Kind == policy.Failed {
		d.fail(end.Cause)
	}
	e.End(host.Idle, end.Cause.Error()) // unless it has a reason already
	return end
}

func (d *Daemon) serveReloads(ctx context.Context) {
	for d.cfg.Reload != nil {
		select {
		case <-d.reloads:
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return
		}
		if err := d.cfg.Reload(ctx); err != nil {
			d.cfg.Logger.Error("cannot reload", "error", err)
		}
	}
}

// checkHealth returns when ctx ends, even if Config.Health hangs.
func (d *Daemon) checkHealth(ctx context.Context) error {
	health := d.spec.Health
	if health.Probe.Kind != "" {
		if err := probe.Check(ctx, health.Probe, probe.For(d.spec, d.engine.Record().Port, os.Environ())); err != nil {
			return err
		}
	}
	if d.cfg.Health == nil {
		return nil
	}
	result := make(chan error, 1)
	go func() { result <- d.cfg.Health(ctx) }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return fmt.Errorf("its health check gave no answer within %s", health.Timeout)
	}
}

func (d *Daemon) pingWatchdog(ctx context.Context, period time.Duration) {
	for ok := true; ok; ok = probe.Sleep(ctx, period/3) {
		if d.cfg.Health == nil || d.cfg.Health(ctx) == nil {
			d.engine.Notify(sd.SdNotifyWatchdog)
		}
	}
}
