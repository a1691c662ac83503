package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Main runs a daemon until it is stopped, its lifetime is over or ctx ends.
// Meanwhile it takes SIGTERM, SIGINT and the Spec's signals.
//
//	os.Exit(daemon.Main(ctx, cfg).Code())
func Main(ctx context.Context, cfg Config) Exit {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	exit := live(ctx, cfg)
	if exit.Err != nil {
		cfg.Logger.Error("the daemon has failed", "error", exit.Err)
	}
	return exit
}

func live(ctx context.Context, cfg Config) Exit {
	setup, err := locate(cfg)
	backend, _ := host.Manager(setup.Launched)
	if err != nil {
		if backend != instance.Detached {
			host.Decline(cfg.Spec)
		}
		return neverRan(err, backend)
	}
	d := newDaemon(cfg, setup)
	setup.Serve, setup.Check = d.serve, d.check

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, d.spec.StopSignal, d.spec.ReloadSignal)
	defer signal.Stop(signals)
	go d.takeSignals(ctx, signals, func(sig os.Signal) { cancel(setup.Signalled(sig)) })

	if d.engine, err = host.Open(ctx, setup); err != nil {
		return neverRan(err, backend)
	}
	close(d.opened)
	os.Remove(setup.Dir.Tries())
	return d.run(setup.Launch)
}

func neverRan(err error, backend string) Exit {
	if errors.Is(err, host.ErrRunning) {
		return Exit{Cause: AlreadyRunning}
	}
	return Exit{Cause: Failed, Err: err, code: instance.GiveUp(backend)}
}

func (d *Daemon) takeSignals(ctx context.Context, signals <-chan os.Signal, stop func(os.Signal)) {
	for {
		select {
		case <-ctx.Done():
			return
		case sig := <-signals:
			if sig != d.spec.ReloadSignal || sig == d.spec.StopSignal {
				stop(sig)
				continue
			}
			select {
			case d.reloads <- struct{}{}:
			default:
			}
		}
	}
}

func (d *Daemon) run(launch instance.Launch) Exit {
	e := d.engine
	if err := d.backOff(); err != nil {
		e.Close(instance.Failed, err.Error())
		return Exit{Cause: Failed, Err: err, code: instance.GiveUp(e.Backend)}
	}
	e.SetKey(d.dir.Key(e.Context(), d.spec, launch.Declared, launch.Base["PATH"]))
	e.Set(instance.Starting, "")
	err := d.listen()
	if err == nil && d.cfg.Start != nil {
		err = d.cfg.Start(e.Context(), d)
	}
	if err != nil && e.Context().Err() == nil {
		d.fail(err)
	}
	if e.Context().Err() == nil {
		d.bind()
		e.Set(instance.Ready, "")
		d.attend()
	}
	return d.tearDown()
}

// backOff slows a crash loop, and ends it. A manager restarts this process at a
// steady pace, so the count is carried from each record to the next.
func (d *Daemon) backOff() error {
	e, last := d.engine, d.engine.Previous
	if e.Claimed || e.Backend == instance.Detached || !last.Crashed() && last.State != instance.Restarting {
		return nil
	}
	strikes := host.Strikes(last.Strikes).After(time.Since(last.Started), last.Ended || !last.Served)
	e.Amend(func(r *instance.Record) { r.Strikes, r.Restarts = int(strikes), last.Restarts+1 })
	delay, again := strikes.Delay()
	if !again {
		e.Amend(func(r *instance.Record) { r.Strikes = 0 }) // the next start tries afresh
		return fmt.Errorf("it is in a crash loop; the last time: %s", cmp.Or(last.Reason, "it ended without warning"))
	}
	e.Set(instance.Restarting, cmp.Or(last.Reason, "it ended without warning"))
	select {
	case <-time.After(delay):
	case <-e.Context().Done():
	}
	return nil
}

// check runs with each check of the daemon's files.
func (d *Daemon) check() {
	select {
	case <-d.opened:
	default:
		return
	}
	if path := d.engine.LostSocket(); path != "" {
		d.fail(fmt.Errorf("its socket %s was deleted", path))
	}
	if err := logfile.Trim(d.dir.Log(), d.spec.Log); err != nil {
		d.cfg.Logger.Warn("cannot rotate the log", "error", err)
	}
}

// fail ends the daemon, unless it is ending already.
func (d *Daemon) fail(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.engine.Context().Err() == nil {
		d.err = err
		d.engine.End(host.Broken, err.Error())
	}
}

// tryAgain is EX_TEMPFAIL.
const tryAgain = 75

// lingerLimit is how long open connections may delay the OnStop functions. A
// request that was just accepted gets through; a connection that is merely
// kept alive would otherwise cost the whole StopTimeout.
const lingerLimit = time.Second

// tearDown takes no new work, finishes what it has, and then cleans up.
func (d *Daemon) tearDown() Exit {
	e := d.engine
	ending := e.Ending()
	e.Activity.SetClosed(true)
	if ending.Why != host.Broken {
		e.Set(instance.Stopping, ending.Reason)
	}
	e.Notify("STOPPING=1")
	d.closeListeners()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(e.Context()), d.spec.StopTimeout*9/10)
	defer cancel()
	// Handlers get half of the time, which leaves the rest for cleaning up.
	defer time.AfterFunc(d.spec.StopTimeout/2, d.interrupt).Stop()
	e.AwaitRequests(ctx)
	linger, stop := context.WithTimeout(ctx, min(lingerLimit, d.spec.StopTimeout/4))
	defer stop()
	e.Activity.Drain(linger)
	d.interrupt()
	d.awaitHooks(ctx)

	d.mu.Lock()
	err, cleanups := d.err, d.cleanups
	d.mu.Unlock()
	var failures []error
	for _, cleanup := range slices.Backward(cleanups) {
		failures = append(failures, cleanup(ctx))
	}
	d.endChildren(ctx)
	if err != nil {
		return d.exitFailed(errors.Join(err, errors.Join(failures...)))
	}
	if err := errors.Join(failures...); err != nil {
		e.Close(instance.Failed, "while stopping: "+err.Error())
		return Exit{Cause: Failed, Err: err, code: instance.GiveUp(e.Backend)}
	}
	e.Amend(func(r *instance.Record) { r.LastExit = "exited with status 0" })
	e.Close(instance.Stopped, ending.Reason)
	exit := Exit{Cause: map[host.Why]Cause{host.Asked: Stopped, host.Idle: Idle, host.Unbound: Unbound}[ending.Why]}
	if ending.Again {
		exit.code = tryAgain
	}
	return exit
}

// endChildren does for a detached daemon what a manager does for the others.
// Nobody else may be there to do it, as after an idle exit.
func (d *Daemon) endChildren(ctx context.Context) {
	record := d.engine.Record()
	if record.Backend != instance.Detached {
		return
	}
	session, spare := record.Session, []proc.ID{record.Holder, d.engine.Ending().Asker}
	if session.Ask(ctx, d.spec.StopSignal, spare...) != nil {
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		_ = session.Kill(grace, spare...)
	}
}

// exitFailed has the manager try again, unless this was a first start.
func (d *Daemon) exitFailed(err error) Exit {
	e, code := d.engine, 1
	if record := e.Record(); !record.Served && record.Strikes == 0 || d.spec.Restart == toolctl.RestartNever {
		code = instance.GiveUp(e.Backend)
	}
	e.Amend(func(r *instance.Record) { r.LastExit = "failed: " + err.Error() })
	if code == 1 && e.Backend != instance.Detached {
		e.Close(instance.Restarting, err.Error())
	} else {
		e.Close(instance.Failed, err.Error())
	}
	return Exit{Cause: Failed, Err: err, code: code}
}
