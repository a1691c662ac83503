package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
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

// attend runs what goes on while the daemon is ready, until it is to end.
func (d *Daemon) attend() {
	e, ctx := d.engine, d.engine.Context()
	if d.cfg.AfterReady != nil {
		release := d.Hold()
		d.hooks.Go(func() {
			defer release()
			if err := d.cfg.AfterReady(ctx, d); err != nil {
				d.fail(err)
			}
		})
	}
	if idle := cmp.Or(d.cfg.Lifetime.Idle, d.spec.Idle); idle > 0 {
		d.hooks.Go(func() {
			busy := func() bool { return e.Sockets().Pending() || d.cfg.Lifetime.Busy != nil && d.cfg.Lifetime.Busy() }
			if e.Activity.CloseWhenIdle(ctx, idle, busy) {
				e.End(host.Idle, fmt.Sprintf("it was idle for %s", idle))
			}
		})
	}
	if d.cfg.Health != nil || d.spec.Health.Probe.Kind != "" {
		d.hooks.Go(func() { d.watchHealth(ctx) })
	}
	if usec, _ := strconv.ParseInt(os.Getenv("WATCHDOG_USEC"), 10, 64); usec > 0 {
		d.hooks.Go(func() { d.feedWatchdog(ctx, time.Duration(usec)*time.Microsecond) })
	}
	d.hooks.Go(func() { d.serveReloads(ctx) })
	<-ctx.Done()
}

func (d *Daemon) serveReloads(ctx context.Context) {
	for {
		select {
		case <-d.reloads:
		case <-d.engine.Reloads():
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return
		}
		if d.cfg.Reload == nil {
			continue
		}
		if err := d.cfg.Reload(ctx); err != nil {
			d.cfg.Logger.Error("cannot reload", "error", err)
		}
	}
}

// awaitHooks waits for the goroutines that may be in the caller's code.
func (d *Daemon) awaitHooks(ctx context.Context) {
	done := make(chan struct{})
	go func() {
		d.hooks.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
}

func (d *Daemon) watchHealth(ctx context.Context) {
	probe.Repeat(ctx, d.spec.Health, d.checkHealth, func(failures int, err error) {
		switch failures {
		case 0:
			d.engine.Set(instance.Ready, "it has recovered")
			return
		case 1:
			d.engine.Set(instance.Degraded, err.Error())
		}
		if failures >= d.spec.Health.Failures {
			d.fail(fmt.Errorf("it failed %d health checks in a row: %w", failures, err))
		}
	})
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

func (d *Daemon) feedWatchdog(ctx context.Context, period time.Duration) {
	for {
		if d.cfg.Health == nil || d.cfg.Health(ctx) == nil {
			d.engine.Notify("WATCHDOG=1")
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(period / 3):
		}
	}
}
