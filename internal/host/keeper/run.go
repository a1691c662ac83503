package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// run is one launch of the program, with its processes, notify socket, probes
// and deadline. It knows nothing of the keeper or of other runs.
type run struct {
	*host.Monitor
	spec     toolctl.Spec
	target   probe.Target
	matcher  *logfile.Matcher // for a log probe
	child    *proc.Child
	group    proc.Group
	messages *notify.Listener
	output   *os.File
	copied   chan struct{} // closed at the end of its output
	// watchers may still change the outcome, or probeErr, when the run ends.
	watchers sync.WaitGroup
	probeErr error
	// ownSession has the program lead a session.
	ownSession bool
}

// start runs the program. Its output is in r.output.
func (r *run) start(program instance.Program, set sockets.Set, notifyPath string) (err error) {
	given := map[string]string{"NOTIFY_SOCKET": notifyPath}
	if r.spec.Watchdog > 0 {
		given["WATCHDOG_USEC"] = strconv.FormatInt(r.spec.Watchdog.Microseconds(), 10)
	}
	argv, files := program.Argv, []*os.File{nil, nil, nil}
	var pidVariables []string
	if len(set) > 0 && r.spec.Activation == toolctl.ActivationFDs {
		if err := set.SetBlocking(); err != nil {
			return err
		}
		given["LISTEN_FDS"], given["LISTEN_FDNAMES"] = strconv.Itoa(len(set)), strings.Join(set.Names(), ":")
		pidVariables = append(pidVariables, "LISTEN_PID")
		files = append(files, set.Files()...)
	}
	if r.messages, err = notify.Listen(notifyPath); err != nil {
		return err
	}
	if r.output, files[1], err = os.Pipe(); err == nil {
		defer files[1].Close()
		files[2] = files[1]
		r.child, err = proc.Start(proc.Command{
			Path: argv[0], Args: argv, Env: instance.Environ(program.Env, given), Dir: r.spec.Dir, Files: files, DieWithParent: true,
			PIDVariables: pidVariables, Session: r.ownSession,
		})
	}
	if err != nil {
		r.output.Close()
		r.messages.Close()
		return err
	}
	r.group, r.Monitor, r.copied = proc.GroupOf(r.child.ID), host.NewMonitor(r.spec), make(chan struct{})
	return nil
}

// copyOutput copies the program's output to the log, and to echo if that is set.
func (r *run) copyOutput(log *logfile.Writer, echo io.Writer) {
	defer close(r.copied)
	defer r.output.Close()
	if r.matcher != nil && echo != nil {
		echo = io.MultiWriter(r.matcher, echo)
	} else if r.matcher != nil {
		echo = r.matcher
	}
	log.Pump(r.output, echo)
}

// watch turns what the program does into events, until its notify socket is closed.
func (r *run) watch(setText func(string)) {
	r.watchers.Go(func() {
		if r.probeErr = r.probeReady(r.Context); r.probeErr == nil && r.child.ID.Alive() {
			r.Send(policy.Event{Kind: policy.Ready})
		}
	})
	go func() {
		for exited := r.child.Done(); ; {
			select {
			case <-exited:
				exit := r.child.Exit()
				left := exit.Success() && (len(r.group.Members()) > 0 || len(orphans(proc.ID{})) > 0)
				r.Send(policy.Event{Kind: policy.Exited, Exit: exit, Orphans: left})
				exited = nil
			case frozen := <-r.child.Frozen():
				r.Send(policy.Event{Kind: map[bool]policy.EventKind{true: policy.Suspended, false: policy.Continued}[frozen]})
			case message, open := <-r.messages.Messages():
				if !open {
					return
				}
				r.receive(message, setText)
			}
		}
	}()
}

func (r *run) receive(message notify.Message, setText func(string)) {
	if message.Status != nil {
		setText(*message.Status)
	}
	if message.Ready && r.spec.Ready.Kind == toolctl.ProbeNotify {
		r.Send(policy.Event{Kind: policy.Ready})
	}
	if message.WatchdogTrigger {
		r.Send(policy.Event{Kind: policy.Error, Err: errors.New("it triggered its watchdog")})
	} else if message.Watchdog {
		r.Send(policy.Event{Kind: policy.WatchdogPing})
	}
}

// outcome returns why the run is to end, once its Context has ended.
func (r *run) outcome() policy.Outcome {
	r.watchers.Wait()
	end := r.Outcome()
	if errors.Is(end.Cause, policy.ErrNotReady) && r.probeErr != nil {
		end.Cause = fmt.Errorf("%w: %w", end.Cause, r.probeErr)
	}
	return end
}

// prepareProbe runs before the launch.
func (r *run) prepareProbe(ctx context.Context) (err error) {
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
	const step, quietSteps = 10 * time.Millisecond, 5
	ctx, cancel := context.WithTimeout(ctx, min(time.Second, r.spec.StartTimeout*9/10))
	defer cancel()
	var last uint64
	for quiet := 0; quiet < quietSteps && probe.Sleep(ctx, step); {
		ticks, running := r.group.Busy()
		if quiet++; running || ticks != last {
			quiet, last = 0, ticks
		}
	}
	return nil
}

// killGrace is how long a killed process gets to exit before the keeper reports it.
const killGrace = 5 * time.Second

// terminate sends the stop signal, and reports whether the program has ended in time.
func (r *run) terminate(spare proc.ID) bool {
	ctx, cancel := context.WithTimeout(context.Background(), r.spec.StopTimeout)
	defer cancel()
	if r.group.Ask(ctx, r.spec.StopSignal, spare) != nil {
		return false
	}
	<-r.child.Done() // only now are its children ours
	left := orphans(spare)
	for _, orphan := range left {
		_ = orphan.Signal(r.spec.StopSignal)
	}
	return !slices.ContainsFunc(left, func(orphan proc.ID) bool { return orphan.Wait(ctx) != nil })
}

func (r *run) kill(spare proc.ID) error {
	ctx, cancel := context.WithTimeout(context.Background(), killGrace)
	defer cancel()
	_ = r.child.ID.Signal(syscall.SIGKILL) // it may have left its group
	if err := cmp.Or(r.group.Kill(ctx, spare), r.child.ID.Wait(ctx)); err != nil {
		return err
	}
	for left := orphans(spare); len(left) > 0; left = orphans(spare) {
		for _, orphan := range left {
			_ = orphan.Signal(syscall.SIGKILL)
			if err := orphan.Wait(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// orphans returns the program's descendants that have lost their parents.
// Daemons and workers that toolctl detached are meant to stay.
func orphans(spare proc.ID) []proc.ID {
	return slices.DeleteFunc(proc.Orphans(), func(id proc.ID) bool {
		_, detached := id.Getenv(instance.EnvSpawn)
		return detached || id == spare
	})
}

// close lets the last output of a program that has exited reach the log.
func (r *run) close() {
	defer r.messages.Close()
	limit := 2 * time.Second // a copy to stdout may be blocked, and a client soon kills the keeper
	if hasWriter(r.output) {
		limit = 200 * time.Millisecond // a spared process still has the pipe
	}
	select {
	case <-r.copied:
	case <-time.After(limit):
	}
}

// hasWriter reports whether any process can still write to a pipe.
func hasWriter(pipe *os.File) (open bool) {
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // it is closed once it has been read to its end
			watched := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
			_, _ = unix.Poll(watched, 0)
			open = watched[0].Revents&unix.POLLHUP == 0
		})
	}
	return open
}
