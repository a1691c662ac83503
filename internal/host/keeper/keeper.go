// Package keeper hosts a program that knows nothing of toolctl. It holds the
// instance lock for it, gives it what systemd would, and restarts it.
package keeper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/fdstore"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// ErrRunning says that the daemon runs already.
var ErrRunning = host.ErrRunning

// ErrUnbound says that the keeper has ended because its project was deleted, or
// another daemon has taken its state directory.
var ErrUnbound = errors.New("it has lost its directory")

type keeper struct {
	*host.Engine
	terminal *os.File // see Request
	cfg      host.Config
	echo     io.Writer // nil if there is no copy of the output to make
	spec     toolctl.Spec
	log      *logfile.Writer
	retry    policy.Retry
	// lost yields the path of a socket that has been deleted.
	lost  chan string
	proxy *proxy
	// environ returns what the next launch inherits from.
	environ func() []string
	// self is the toolctl program, and needsStarted says that the next launch need not start the needs.
	self         string
	needsStarted bool
	// reported yields when the program has reported something.
	reported  chan struct{}
	store     fdstore.Store
	storeFull sync.Once
	runs      runs
	// retiring ends the run that an upgrade has left over.
	retiring sync.WaitGroup
}

// keep runs the program until it is stopped or has failed. It owns the process:
// it takes its signals, and adopts the program's orphans.
func keep(ctx context.Context, req Request, launch instance.Launch, fresh bool) error {
	cfg := host.Config{Dir: req.Dir, Launch: launch, Fresh: fresh, Launched: req.Launched, Logger: req.Logger}
	k := &keeper{cfg: cfg, spec: launch.Spec, self: req.Self, terminal: req.Terminal, lost: make(chan string, 1), reported: make(chan struct{}, 1)}
	k.cfg.AfterClient, k.cfg.Upgrades = limitMemory(), make(chan host.Upgrade)
	k.store.Limit, _ = storeLimit(k.spec)
	if k.spec.Activation != toolctl.ActivationProxy {
		// It mostly waits, and each processor is a thread to wake. One is too few: a
		// fork keeps its processor until the exec, which a slow mount can hold up.
		runtime.GOMAXPROCS(min(2, runtime.GOMAXPROCS(0)))
	}
	if !req.Launched || launch.Backend == instance.Systemd {
		k.echo = req.Stdout
	}
	ctx, _ = k.cfg.HandleSignals(ctx, syscall.SIGTERM, syscall.SIGHUP) // until the process exits
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)            // a closed echo must not end the keeper
	k.environ = req.environ(ctx, launch)
	if err := proc.Adopt(); err != nil {
		return err
	}
	var err error
	if k.Engine, err = host.Open(ctx, k.cfg); err != nil {
		return err
	}
	k.needsStarted = req.NeedsStarted || !launch.Lazy && (k.Claimed || k.Previous.Crashed() && k.spec.Task == nil)
	if k.log, err = logfile.Open(cfg.Dir.Log(), k.spec.Log); err == nil {
		defer k.log.Close()
		k.OnCheck(k.check)
		stop := host.Go(context.Background(), k.forwardReports)
		k.swapStore()
		if err = k.keep(); k.Context().Err() != nil {
			k.swapStore()
		}
		stop()
	}
	if errors.As(err, new(retryError)) {
		k.CloseForRetry(err.Error(), k.retry)
		return err
	} else if err != nil {
		k.Close(instance.Failed, err.Error())
		return err
	}
	if k.spec.Task != nil {
		k.Close(instance.Done, "")
		return nil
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
	k.store.Prune()
	if path := k.LostSocket(); path != "" {
		host.Offer(k.lost, path)
	}
}

// keep alternates between listening and serving. Where a manager holds the
// sockets, or there are none, the keeper ends instead of listening.
func (k *keeper) keep() error {
	if k.spec.Task != nil {
		return k.runTask()
	}
	listens := k.Backend == instance.Detached && len(k.spec.Sockets) > 0
	// A first start that fails leaves nothing, unless clients count on the sockets.
	relied := k.cfg.Launched && (k.cfg.Launch.Lazy || os.Getenv(instance.EnvSockets) != "")
	state, reason := instance.Starting, ""
	if k.retry, reason, _ = k.ResumeRetry(); reason != "" { // only a native daemon gives up there
		state, k.needsStarted = instance.Restarting, !k.Previous.NeedsFailed
	}
	if listens && k.cfg.Launch.Lazy {
		if program, err := k.cfg.Launch.Resolve(0); err == nil {
			k.recordKey(program)
		}
		k.Set(instance.Listening, "")
		reason = k.awaitDemand()
	}
	for k.Context().Err() == nil {
		why, err := k.serve(state, reason)
		state = instance.Starting
		switch {
		case k.Context().Err() != nil:
		case err != nil && (!listens || !relied && !k.Record().Served):
			return err
		case err != nil:
			k.store.Clear()
			k.Set(instance.Failed, err.Error())
			host.RejectConnections(k.Context(), k.Sockets())
			reason = k.awaitDemand()
		case listens:
			k.store.Clear()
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
		arrived := make(chan struct{})
		stop := host.Go(k.Context(), func(ctx context.Context) {
			defer close(arrived)
			_ = k.Sockets().Await(ctx) // if it cannot wait, the program may as well start
		})
		select {
		case <-arrived:
			reason = "a connection arrived"
		case <-k.Wakes:
			reason = "a client asked"
		case <-k.lost:
		}
		if stop(); reason != "" {
			k.retry = k.NewRetry(k.spec.Restart != toolctl.RestartAlways || !k.Sockets().Pending())
			return reason
		}
		err := k.Rebind()
		if err != nil && !warned {
			k.cfg.Logger.Warn("cannot restore a deleted socket", "error", err)
		}
		warned = err != nil
	}
	return ""
}

func (k *keeper) recordKey(program instance.Program) stalekey.Key {
	key := k.cfg.Dir.Key(k.Context(), program.Spec, program.Declared, k.cfg.Launch.Base["PATH"])
	k.SetKey(key)
	return key
}
