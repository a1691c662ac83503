package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// killGrace is how long a killed process gets to exit before the keeper says so.
const killGrace = 5 * time.Second

// run is one launch of the program.
type run struct {
	*keeper
	child    *proc.Child
	group    proc.Group
	target   probe.Target
	messages *notify.Listener
	matcher  *logfile.Matcher // for a log probe
	output   *os.File
	pumped   chan struct{} // closed at the end of its output
	idlers   sync.WaitGroup
	idled    bool
}

// runOnce launches the program, attends it, and returns once all of it is gone.
func (k *keeper) runOnce(first bool, reason string) outcome {
	r := &run{keeper: k, pumped: make(chan struct{})}
	state := instance.Restarting
	if first {
		state = instance.Starting
	}
	if err := r.launch(); err != nil {
		return outcome{kind: faulted, reason: err.Error()}
	}
	k.Set(state, reason)
	end := r.attend()
	if end.wasReady && !end.patient {
		// It is not ready from this moment. The record can wait for the next launch.
		k.Amend(func(rec *instance.Record) { rec.State, rec.Since = k.stateAfter(end), time.Now() })
	}
	proxy := k.proxy
	if end.kind == stopped || end.kind == unplugged {
		k.closeProxy()
		defer proxy.await(proxyDrain) // for the program's last words to pass
	}
	proxy.offline()
	r.finish(end)
	if end.kind == unplugged {
		if err := k.Rebind(); err != nil {
			end.kind, end.reason = faulted, err.Error()
		}
	}
	return end
}

func (r *run) launch() (err error) {
	attempt := instance.NewID()
	r.Amend(func(rec *instance.Record) { rec.Attempt, rec.Text = attempt, "" })
	_ = logfile.Mark(r.cfg.Dir.Log(), attempt)  // a full disk must not keep the program down
	if len(r.Sockets()) < len(r.spec.Sockets) { // a lost one could not be bound again
		if err := r.Rebind(); err != nil {
			return err
		}
	}
	port, err := sockets.PickPort(r.spec.Port, r.Record().Port)
	if err != nil {
		return err
	}
	program, err := r.cfg.Launch.Resolve(port)
	if err != nil {
		return err
	}
	// Before the exec: a program that changes in between then looks stale, where
	// the other order would leave old code running that looks fresh.
	r.SetKey(r.cfg.Dir.Key(r.Context(), r.spec, program.Declared, r.cfg.Launch.Base["PATH"]))
	r.target = probe.For(r.spec, port, instance.Environ(program.Env))
	if err := r.prepareProbe(); err != nil {
		return err
	}

	notifyPath := filepath.Join(filepath.Dir(r.Record().Control), "notify.sock")
	if r.messages, err = notify.Listen(notifyPath); err != nil {
		return err
	}
	output, input, err := os.Pipe()
	if err == nil {
		defer input.Close()
		r.child, err = r.start(program, notifyPath, input)
	}
	if err != nil {
		output.Close()
		r.messages.Close()
		return err
	}
	r.group, r.output = proc.GroupOf(r.child.ID), output
	r.Amend(func(rec *instance.Record) { rec.Program, rec.Port = r.group, port })
	go func() {
		defer close(r.pumped)
		defer output.Close()
		r.log.Pump(output, r.tee())
	}()
	return nil
}

func (r *run) prepareProbe() (err error) {
	switch ready := r.spec.Ready; ready.Kind {
	case toolctl.ProbeLog:
		r.matcher, err = logfile.NewMatcher(ready.Target)
	case toolctl.ProbeSocket:
		if probe.Check(r.Context(), ready, r.target) == nil {
			err = fmt.Errorf("another program already listens on %s; stop it, or choose another path", ready.Target)
		}
	}
	return err
}

func (r *run) start(program instance.Program, notifyPath string, output *os.File) (*proc.Child, error) {
	given := map[string]string{"NOTIFY_SOCKET": notifyPath}
	if r.spec.Watchdog > 0 {
		given["WATCHDOG_USEC"] = strconv.FormatInt(r.spec.Watchdog.Microseconds(), 10)
	}
	argv, files := program.Argv, []*os.File{nil, output, output}
	if set := r.Sockets(); len(set) > 0 && r.spec.Activation == toolctl.ActivationFDs {
		if err := set.SetBlocking(); err != nil {
			return nil, err
		}
		given["LISTEN_FDS"], given["LISTEN_FDNAMES"] = strconv.Itoa(len(set)), strings.Join(set.Names(), ":")
		// LISTEN_PID must be the program's own, which only the child can know.
		argv = slices.Concat([]string{"/bin/sh", "-c", `export LISTEN_PID=$$; exec "$0" "$@"`}, argv)
		files = append(files, set.Files()...)
	}
	return proc.Start(proc.Command{
		Path: argv[0], Args: argv, Env: instance.Environ(program.Env, given), Dir: r.spec.Dir, Files: files, DieWithParent: true,
	})
}

func (r *run) tee() io.Writer {
	switch {
	case r.matcher == nil:
		return r.echo
	case r.echo == nil:
		return r.matcher
	}
	return io.MultiWriter(r.matcher, r.echo)
}

// finish ends whatever is left of the run, and sees it gone.
func (r *run) finish(end outcome) {
	defer r.messages.Close()
	asker := r.Ending().Asker
	if end.patient {
		state := r.stateAfter(end)
		r.Set(state, end.reason)
		if r.Context().Err() != nil {
			r.Notify("STOPPING=1")
		}
		if !r.askToEnd(asker) {
			r.cfg.Dir.Note(instance.Event{State: state, PID: r.child.ID.PID, Reason: fmt.Sprintf("still running after %s, so it is killed", r.spec.StopTimeout)})
		}
	}
	// Nothing may replace the program until it is gone, however long that takes.
	for errors.Is(r.kill(asker), context.DeadlineExceeded) {
		r.Set(instance.Unresponsive, "it was killed but has not exited")
	}
	exit := r.child.Exit()
	r.awaitOutput()
	r.Amend(func(rec *instance.Record) { rec.Program, rec.LastExit = proc.Group{}, exit.String() })
}

// awaitOutput lets the program's last words reach the log before its end is told.
func (r *run) awaitOutput() {
	limit := 2 * time.Second // a copy to stdout may be blocked, and a client soon kills the keeper
	if hasWriter(r.output) {
		limit = 200 * time.Millisecond // a spared process still has the pipe
	}
	select {
	case <-r.pumped:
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

// askToEnd signals the program and reports whether it has ended in its time.
func (r *run) askToEnd(asker proc.ID) bool {
	ctx, cancel := context.WithTimeout(context.Background(), r.spec.StopTimeout)
	defer cancel()
	if r.group.Ask(ctx, r.spec.StopSignal, asker) != nil {
		return false
	}
	<-r.child.Done() // only now are its children ours
	left := strays(asker)
	for _, stray := range left {
		_ = stray.Signal(r.spec.StopSignal)
	}
	return !slices.ContainsFunc(left, func(stray proc.ID) bool { return stray.Wait(ctx) != nil })
}

func (r *run) kill(asker proc.ID) error {
	ctx, cancel := context.WithTimeout(context.Background(), killGrace)
	defer cancel()
	_ = r.child.ID.Signal(syscall.SIGKILL) // it may have left its group
	if err := cmp.Or(r.group.Kill(ctx, asker), r.child.ID.Wait(ctx)); err != nil {
		return err
	}
	for left := strays(asker); len(left) > 0; left = strays(asker) {
		for _, stray := range left {
			_ = stray.Signal(syscall.SIGKILL)
			if err := stray.Wait(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// strays returns the program's descendants that have left its group and lost
// their parents. Daemons and workers that toolctl detached are meant to stay.
func strays(asker proc.ID) []proc.ID {
	return slices.DeleteFunc(proc.Orphans(), func(id proc.ID) bool {
		_, detached := id.Getenv(instance.EnvSpawn)
		return detached || id == asker
	})
}
