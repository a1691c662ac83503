package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Main runs a daemon until it is stopped, its lifetime is over or ctx ends.
// Meanwhile it takes SIGTERM, SIGINT and the Spec's signals.
//
//	os.Exit(daemon.Main(ctx, cfg).Code())
func Main(ctx context.Context, cfg Config) (exit Exit) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	defer func() {
		if exit.Err != nil {
			cfg.Logger.Error("the daemon has failed", "error", exit.Err)
		}
	}()
	setup, err := locate(cfg)
	backend, _ := host.Manager(setup.Launched)
	if err != nil {
		if backend != instance.Detached {
			host.RejectPending(cfg.Spec)
		}
		return neverRan(err, backend)
	}
	if !setup.Launched && hostedBy(setup.Dir) {
		_ = notify.Send(os.Getenv("NOTIFY_SOCKET"), notify.ErrorField+"="+errHosted.Error()) // there may be no Logger to say it
		return neverRan(errHosted, backend)
	}
	ctx, release := setup.HandleSignals(ctx, setup.Launch.Spec.StopSignal, setup.Launch.Spec.ReloadSignal)
	defer release()
	d := &Daemon{cfg: cfg, spec: setup.Launch.Spec, dir: setup.Dir, reloads: setup.Reloads, handlers: map[string]handler{}, sockets: map[string]net.Listener{}}
	d.interrupted, d.interrupt = context.WithCancel(context.Background())
	setup.Serve = d.serve
	if d.engine, err = host.Open(ctx, setup); err != nil {
		return neverRan(err, backend)
	}
	defer d.closePacketConns()
	d.engine.OnCheck(d.check)
	os.Remove(setup.Dir.Tries())
	return d.run(setup.Launch)
}

func neverRan(err error, backend string) Exit {
	if errors.Is(err, host.ErrRunning) {
		return Exit{Cause: AlreadyRunning}
	}
	return Exit{Cause: Failed, Err: err, code: instance.NoRestartStatus(backend)}
}

func (d *Daemon) run(launch instance.Launch) Exit {
	e := d.engine
	retry, reason, err := e.ResumeRetry()
	if d.retry = retry; err != nil {
		e.Close(instance.Failed, err.Error())
		return Exit{Cause: Failed, Err: err, code: instance.NoRestartStatus(e.Backend)}
	}
	if reason != "" {
		e.Set(instance.Restarting, reason)
	}
	key := d.dir.Key(e.Context(), launch.Needs.Expand(d.spec), launch.Declared, launch.Base["PATH"])
	tracker := e.Track(launch, key, instance.Program{Declared: launch.Declared})
	e.SetKey(key)
	e.SetTracker(tracker)
	host.Follow(e.Context(), tracker, proc.Self())
	defer tracker.Wait() // the caller may delete the state next
	e.Set(instance.Starting, "")
	err = d.listen()
	if err == nil && d.cfg.Start != nil {
		err = d.cfg.Start(e.Context(), d)
	}
	if err != nil && e.Context().Err() == nil {
		d.fail(err)
	}
	var end policy.Outcome
	if e.Context().Err() == nil {
		d.bind()
		end = d.supervise()
	}
	return d.tearDown(end)
}

// check runs with each check of the daemon's files.
func (d *Daemon) check() {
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

// lingerLimit is how long open connections may delay the OnStop functions. A
// request that was just accepted gets through; a connection that is merely
// kept alive would otherwise cost the whole StopTimeout.
const lingerLimit = time.Second

// tearDown takes no new work, finishes what it has, and then cleans up.
func (d *Daemon) tearDown(end policy.Outcome) Exit {
	e := d.engine
	ending := e.Ending()
	e.Activity.SetClosed(true)
	if ending.Why != host.Broken {
		e.Set(instance.Stopping, ending.Reason)
	}
	e.Notify(sd.SdNotifyStopping)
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
	host.Await(ctx, d.hooks.Wait)

	d.mu.Lock()
	err, cleanups := d.err, d.cleanups
	d.mu.Unlock()
	var failures []error
	for _, cleanup := range slices.Backward(cleanups) {
		failures = append(failures, cleanup(ctx))
	}
	d.endChildren(ctx)
	if err != nil {
		end.Kind, end.Cause = policy.Failed, errors.Join(err, errors.Join(failures...))
		return d.exitFailed(end)
	}
	if err := errors.Join(failures...); err != nil {
		e.Close(instance.Failed, "while stopping: "+err.Error())
		return Exit{Cause: Failed, Err: err, code: instance.NoRestartStatus(e.Backend)}
	}
	e.Amend(func(r *instance.Record) { r.LastExit = "exited with status 0" })
	e.Close(instance.Stopped, ending.Reason)
	exit := Exit{Cause: map[host.Why]Cause{host.Asked: Stopped, host.Idle: Idle, host.Unbound: Unbound}[ending.Why]}
	if ending.Again {
		exit.code = host.TryAgain
	}
	return exit
}

// endChildren does what systemd does for its units. launchd sends one signal and
// does not wait, and after an idle exit no client is there to do it.
func (d *Daemon) endChildren(ctx context.Context) {
	record := d.engine.Record()
	if record.Backend == instance.Systemd {
		return
	}
	session, spare := record.Session, []proc.ID{record.Holder, d.engine.Ending().Asker}
	if session.Ask(ctx, d.spec.StopSignal, spare...) != nil {
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		_ = session.Kill(grace, spare...)
	}
}

// exitFailed returns the status on which the manager retries, if the policy says so.
func (d *Daemon) exitFailed(end policy.Outcome) Exit {
	e, next := d.engine, d.retry.Next(end, false)
	e.Amend(func(r *instance.Record) { r.LastExit = "failed: " + end.Cause.Error() })
	if !next.Again || e.Backend == instance.Detached {
		err := cmp.Or(next.Err, end.Cause)
		e.Close(instance.Failed, err.Error())
		return Exit{Cause: Failed, Err: err, code: instance.NoRestartStatus(e.Backend)}
	}
	e.CloseForRetry(end.Cause.Error(), d.retry)
	return Exit{Cause: Failed, Err: end.Cause, code: 1}
}
