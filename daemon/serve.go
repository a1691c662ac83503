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
	spec.Idle, spec.StartTimeout = cmp.Or(d.cfg.Lifetime.Idle, spec.Idle), 0 // Reload has no timeout
	// systemd's watchdog also covers a frozen process. A malformed value turns it off.
	external, _ := sd.SdWatchdogEnabled(false)
	if external > 0 {
		spec.Watchdog = 0
	}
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
	if external > 0 {
		d.hooks.Go(func() { d.pingWatchdog(ctx, external, func() { e.Notify(sd.SdNotifyWatchdog) }) })
	} else if spec.Watchdog > 0 {
		d.hooks.Go(func() { d.pingWatchdog(ctx, spec.Watchdog, func() { m.Send(policy.Event{Kind: policy.WatchdogPing}) }) })
	}
	d.hooks.Go(func() { d.serveReloads(ctx, m) })
	<-m.Context.Done()
	end := m.Outcome()
	if end.Kind == policy.Failed {
		d.fail(end.Cause)
	}
	e.End(host.Idle, end.Cause.Error()) // unless it has a reason already
	return end
}

func (d *Daemon) serveReloads(ctx context.Context, m *host.Monitor) {
	for {
		select {
		case request := <-d.reloads:
			host.Offer(request, d.reload(ctx, m))
		case <-ctx.Done():
			return
		}
	}
}

func (d *Daemon) reload(ctx context.Context, m *host.Monitor) host.Reloaded {
	if d.cfg.Reload == nil {
		return host.Reloaded{Warning: "it has no Reload function, so nothing has changed; restart it instead"}
	} else if ctx.Err() != nil {
		return host.Reloaded{Err: ErrRetry}
	}
	m.Send(policy.Event{Kind: policy.Reloading})
	defer m.Send(policy.Event{Kind: policy.Reloaded})
	err := d.cfg.Reload(ctx)
	if err != nil {
		d.cfg.Logger.Error("cannot reload", "error", err)
	}
	return host.Reloaded{Err: err}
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

func (d *Daemon) pingWatchdog(ctx context.Context, period time.Duration, ping func()) {
	for ok := true; ok; ok = probe.Sleep(ctx, period/3) {
		if d.cfg.Health == nil || d.cfg.Health(ctx) == nil {
			ping()
		}
	}
}
