package keeper

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// kind is how a run ended.
type kind int

const (
	stopped   kind = iota // it was idle, or the keeper is ending
	finished              // it exited with status 0 after it was ready
	faulted               // it failed, hung, or never became ready
	killed                // someone else killed it after it was ready
	unplugged             // one of its sockets was deleted
)

type outcome struct {
	kind   kind
	reason string
	// patient says that the program still runs, and gets its time to stop.
	patient  bool
	wasReady bool
	ran      time.Duration // since it was ready
}

type verdict struct {
	failures int
	err      error
}

// attend waits for the program to become ready, and then for a reason to end
// the run.
func (r *run) attend() outcome {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	if end, ready := r.awaitReady(ctx); !ready {
		return end
	}
	began := time.Now()
	end := r.serveUntilEnd(ctx)
	cancel()
	// Idleness closes the door. It may be found just as the program crashes, and
	// a restart behind a closed door would serve nobody.
	if r.idlers.Wait(); r.idled && end.kind != stopped {
		end.kind = stopped
	}
	end.wasReady, end.ran = true, time.Since(began)
	return end
}

func (r *run) awaitReady(ctx context.Context) (end outcome, ready bool) {
	starting, cancel := context.WithTimeout(ctx, r.spec.StartTimeout)
	defer cancel()
	probed := make(chan error, 1)
	go func() { probed <- r.probeReady(starting) }()
	for {
		select {
		case err := <-probed:
			switch {
			case ctx.Err() != nil:
				return outcome{kind: stopped, reason: r.Ending().Reason, patient: true}, false
			case err != nil:
				return outcome{kind: faulted, reason: fmt.Sprintf("it was not ready within %s: %v", r.spec.StartTimeout, err)}, false
			case r.child.ID.Alive():
				return outcome{}, true
			}
		case message := <-r.messages.Messages():
			r.relay(message)
			if message.Ready && r.spec.Ready.Kind == toolctl.ProbeNotify {
				return outcome{}, true
			}
		case <-r.child.Done():
			return outcome{kind: faulted, reason: r.earlyExit()}, false
		}
	}
}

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

// settle waits until the program has stopped computing for a moment, or for a
// second at most. One that fails at once is then reported, on a slow machine
// too, and one that waits for work is not kept waiting.
func (r *run) settle(ctx context.Context) error {
	const step, calm = 10 * time.Millisecond, 5
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	var last uint64
	for quiet := 0; quiet < calm; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(step):
		}
		ticks, running := r.group.Busy()
		if quiet++; running || ticks != last {
			quiet, last = 0, ticks
		}
	}
	return nil
}

func (r *run) earlyExit() string {
	if r.daemonized() {
		return backgrounded
	}
	if r.child.Exit().Success() {
		return "it exited with status 0 before it was ready; a daemon keeps running, and \"toolctl spawn\" is for a command that ends"
	}
	return fmt.Sprintf("it %s before it was ready", r.child.Exit())
}

const backgrounded = "it forked into the background and its first process exited; make it run in the foreground (look for an option such as --foreground or --no-daemon)"

func (r *run) daemonized() bool {
	return r.child.Exit().Success() && (len(r.group.Members()) > 0 || len(strays(proc.ID{})) > 0)
}

func (r *run) relay(message notify.Message) {
	if message.Status != nil {
		r.SetText(*message.Status)
	}
}

func (r *run) serveUntilEnd(ctx context.Context) outcome {
	if err := r.openProxy(); err != nil {
		return outcome{kind: faulted, reason: err.Error(), patient: true}
	}
	r.proxy.online(r.target.Port)
	r.Set(instance.Ready, "")
	idle, health, dog := r.watchIdle(ctx), r.watchHealth(ctx), newWatchdog(r.spec.Watchdog)
	defer dog.stop()
	for {
		select {
		case <-ctx.Done():
			return outcome{kind: stopped, reason: r.Ending().Reason, patient: true}
		case <-idle:
			return outcome{kind: stopped, reason: fmt.Sprintf("it was idle for %s", r.spec.Idle), patient: true}
		case <-r.child.Done():
			return r.exited()
		case path := <-r.lost:
			if r.LostSocket() != "" {
				return outcome{kind: unplugged, reason: "its socket " + path + " was deleted", patient: true}
			}
		case <-r.hangups:
			r.reload()
		case <-r.Reloads():
			r.reload()
		case frozen := <-r.child.Frozen():
			if frozen {
				r.Set(instance.Unresponsive, "it is suspended, as by SIGSTOP")
			} else {
				r.Set(instance.Ready, "it was continued")
			}
		case v := <-health:
			if v.failures >= r.spec.Health.Failures {
				return outcome{kind: faulted, reason: fmt.Sprintf("it failed %d health checks in a row: %v", v.failures, v.err), patient: true}
			}
			r.grade(v.err)
		case message := <-r.messages.Messages():
			r.relay(message)
			if message.WatchdogTrigger {
				return outcome{kind: faulted, reason: "it triggered its watchdog", patient: true}
			} else if message.Watchdog && dog.pet() {
				r.grade(nil)
			}
		case <-dog.ticks():
			if late, dead := dog.tick(); dead {
				return outcome{kind: faulted, reason: fmt.Sprintf("its watchdog got no WATCHDOG=1 for %s", r.spec.Watchdog), patient: true}
			} else if late {
				r.grade(errors.New("WATCHDOG=1 is overdue"))
			}
		}
	}
}

func (r *run) exited() outcome {
	exit := r.child.Exit()
	end := outcome{kind: faulted, reason: "it " + exit.String()}
	switch {
	case r.daemonized() && r.spec.Ready.Kind == toolctl.ProbeStarted && time.Since(r.Record().Since) < 2*time.Second:
		end.reason = backgrounded
	case r.daemonized():
		end.kind, end.reason = finished, end.reason+" and left processes behind, which were ended; if it forks into the background, make it run in the foreground"
	case exit.Success():
		end.kind = finished
	case exit.Signal == syscall.SIGKILL || exit.Signal == syscall.SIGTERM:
		end.kind = killed
	}
	return end
}

// grade moves between ready and degraded.
func (r *run) grade(err error) {
	switch state := r.Record().State; {
	case err != nil && state == instance.Ready:
		r.Set(instance.Degraded, err.Error())
	case err == nil && state == instance.Degraded:
		r.Set(instance.Ready, "it has recovered")
	}
}

func (r *run) reload() {
	if r.child.ID.Signal(r.spec.ReloadSignal) == nil {
		r.cfg.Dir.Note(instance.Event{State: r.Record().State, PID: r.child.ID.PID, Reason: "it was told to reload"})
	}
}

func (r *run) watchIdle(ctx context.Context) <-chan struct{} {
	if r.spec.Idle == 0 {
		return nil
	}
	idle := make(chan struct{})
	r.idlers.Go(func() {
		if r.Activity.CloseWhenIdle(ctx, r.spec.Idle, func() bool { return r.Sockets().Pending() }) {
			r.idled = true
			close(idle)
		}
	})
	return idle
}

func (r *run) watchHealth(ctx context.Context) <-chan verdict {
	if r.spec.Health.Probe.Kind == "" {
		return nil
	}
	verdicts := make(chan verdict)
	go probe.Monitor(ctx, r.spec.Health, r.target, func(failures int, err error) {
		select {
		case verdicts <- verdict{failures, err}:
		case <-ctx.Done():
		}
	})
	return verdicts
}
