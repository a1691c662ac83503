// Package keeper hosts a program that knows nothing of toolctl. It holds the
// gate for it, gives it what systemd would, and restarts it.
package keeper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// ErrRunning says that the daemon runs already.
var ErrRunning = host.ErrRunning

// ErrUnbound says that the keeper has ended because its project was deleted, or
// its state directory has passed to another.
var ErrUnbound = errors.New("it has lost its directory")

type keeper struct {
	*host.Engine
	cfg     host.Config
	echo    io.Writer // nil if there is no copy of the output to make
	spec    toolctl.Spec
	log     *logfile.Writer
	hangups chan os.Signal
	// lost yields the path of a socket that has been deleted.
	lost  chan string
	proxy *proxy
}

// keep runs the program until it is stopped or has failed. It owns the process:
// it takes its signals, and adopts the program's orphans.
func keep(ctx context.Context, req Request, launch instance.Launch, fresh bool) error {
	cfg := host.Config{Dir: req.Dir, Launch: launch, Fresh: fresh, Launched: req.Launched, Logger: req.Logger}
	k := &keeper{cfg: cfg, spec: launch.Spec, hangups: make(chan os.Signal, 1), lost: make(chan string, 1)}
	if k.spec.Activation != toolctl.ActivationProxy {
		// It mostly waits, and each processor is a thread to wake. One is too few: a
		// fork keeps its processor until the exec, which a slow mount can hold up.
		runtime.GOMAXPROCS(min(2, runtime.GOMAXPROCS(0)))
	}
	if !req.Launched || launch.Backend == instance.Systemd {
		k.echo = req.Stdout
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stops := make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, syscall.SIGINT)
	signal.Notify(k.hangups, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a closed echo must not end the keeper
	go func() { cancel(k.cfg.Signalled(<-stops)) }()
	if err := proc.Adopt(); err != nil {
		return err
	}

	opened := make(chan struct{})
	cfg.Check = func() {
		select {
		case <-opened:
			k.check()
		default:
		}
	}
	var err error
	if k.Engine, err = host.Open(ctx, cfg); err != nil {
		return err
	}
	if k.log, err = logfile.Open(cfg.Dir.Log(), k.spec.Log); err == nil {
		defer k.log.Close()
		close(opened)
		err = k.keep()
	}
	if err != nil {
		k.Close(instance.Failed, err.Error())
		return err
	}
	ending := k.Ending()
	k.Close(instance.Stopped, ending.Reason)
	if ending.Why == host.Unbound {
		return fmt.Errorf("%w: %s", ErrUnbound, ending.Reason)
	}
	return nil
}

func (k *keeper) check() {
	_ = k.log.Reopen() // output is dropped meanwhile, and the next check tries again
	if path := k.LostSocket(); path != "" {
		select {
		case k.lost <- path:
		default:
		}
	}
}

// keep alternates between listening and serving. Where a manager holds the
// sockets, or there are none, the keeper ends instead of listening.
func (k *keeper) keep() error {
	listens := k.Backend == instance.Detached && len(k.spec.Sockets) > 0
	// A first start that fails leaves nothing, unless clients count on the sockets.
	relied := k.cfg.Launched && (k.cfg.Launch.Lazy || os.Getenv(instance.EnvSockets) != "")
	reason := ""
	if listens && k.cfg.Launch.Lazy {
		k.recordKey()
		k.Set(instance.Listening, "")
		reason = k.awaitDemand()
	}
	for k.Context().Err() == nil {
		why, err := k.serve(reason)
		switch {
		case k.Context().Err() != nil:
		case err != nil && (!listens || !relied && !k.Record().Served):
			return err
		case err != nil:
			k.Set(instance.Failed, err.Error())
			k.Rebuff(k.Context())
			reason = k.awaitDemand()
		case listens:
			k.Set(instance.Listening, why)
			reason = k.awaitDemand()
		default:
			k.End(host.Idle, why)
		}
	}
	return nil
}

// awaitDemand returns once there is a reason to start the program.
func (k *keeper) awaitDemand() (reason string) {
	k.Activity.SetClosed(false)
	warned := false // each check tries again
	for k.Context().Err() == nil {
		ctx, cancel := context.WithCancel(k.Context())
		arrived := make(chan struct{})
		go func() {
			defer close(arrived)
			_ = k.Sockets().Await(ctx) // if it cannot wait, the program may as well start
		}()
		select {
		case <-arrived:
			cancel()
			return "a connection arrived"
		case <-k.Wakes():
			cancel()
			<-arrived
			return "a client asked"
		case <-k.lost:
			cancel()
			<-arrived
			err := k.Rebind()
			if err != nil && !warned {
				k.cfg.Logger.Warn("cannot restore a deleted socket", "error", err)
			}
			warned = err != nil
		}
	}
	return ""
}

// serve runs the program, again after each crash, until it is idle, finished,
// failed or stopped.
func (k *keeper) serve(reason string) (why string, err error) {
	defer k.closeProxy()
	var strikes host.Strikes
	for first := true; ; first = false {
		end := k.runOnce(first, reason)
		switch {
		case end.kind == stopped:
			return end.reason, nil
		case first && !end.wasReady && k.Context().Err() == nil:
			return "", errors.New(end.reason)
		case k.restarts(end), end.kind == finished && k.Sockets().Pending():
		case end.kind == finished:
			return end.reason, nil
		default:
			return "", errors.New(end.reason)
		}
		strikes = strikes.After(end.ran, end.kind == faulted)
		delay, again := strikes.Delay()
		if !again {
			return "", fmt.Errorf("it is in a crash loop; the last time, %s", end.reason)
		}
		k.Amend(func(r *instance.Record) { r.Restarts++ })
		if reason = end.reason; delay > 0 {
			k.Set(instance.Restarting, fmt.Sprintf("%s; next try in %s", reason, delay))
			select {
			case <-time.After(delay):
			case <-k.Context().Done():
			}
		}
		if k.Context().Err() != nil {
			return "", nil
		}
	}
}

// restarts reports whether the Spec's policy follows a run with another.
func (k *keeper) restarts(end outcome) bool {
	switch end.kind {
	case stopped:
		return false
	case finished:
		return k.spec.Restart == toolctl.RestartAlways
	}
	return end.kind == unplugged || k.spec.Restart != toolctl.RestartNever
}

func (k *keeper) stateAfter(end outcome) instance.State {
	if k.restarts(end) {
		return instance.Restarting
	}
	return instance.Stopping
}

func (k *keeper) recordKey() {
	if program, err := k.cfg.Launch.Resolve(0); err == nil {
		k.SetKey(k.cfg.Dir.Key(k.Context(), k.spec, program.Declared, k.cfg.Launch.Base["PATH"]))
	}
}
