package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

const coldRounds = 50

// A cycle starts a daemon that has run before but does not now. Only start is
// timed. A new process must then answer at the first try, and is gone again
// before the next trial.
type cycle struct {
	start func() (time.Duration, error)
	pid   func() (int, error)
	stop  func(pid int) error
}

func (c cycle) trial() (float64, error) {
	if pid, err := c.pid(); err == nil {
		return 0, fmt.Errorf("process %d answers before a cold start", pid)
	}
	time.Sleep(20 * time.Millisecond) // the manager is still removing the last trial's unit
	took, err := c.start()
	if err != nil {
		return 0, err
	}
	pid, err := c.pid()
	if err != nil {
		return 0, fmt.Errorf("the start returned before the daemon served: %w", err)
	}
	if err := c.stop(pid); err != nil {
		return 0, err
	}
	return milliseconds(took), awaitExit(pid)
}

func terminate(pid int) error { return syscall.Kill(pid, syscall.SIGTERM) }

func (l *lab) native(name string, backend spawn.Backend) (*supervisor.Supervisor, error) {
	spec := toolctl.Spec{App: "bench", Name: name, Command: []string{l.program("native"), name}, Native: true}
	return supervisor.New(spec, supervisor.Options{Backend: backend})
}

// nativePID asks a native daemon, whoever has started it.
func (l *lab) nativePID(name string) func() (int, error) {
	return func() (int, error) {
		ctx := context.Background()
		s, err := l.native(name, "")
		if err != nil {
			return 0, err
		}
		conn, err := s.Attach(ctx)
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		return supervisor.Call[int](ctx, conn, "pid", struct{}{})
	}
}

// libraryCycle times New and Start, so that no sample gains from the last.
func (l *lab) libraryCycle(backend spawn.Backend) cycle {
	ctx := context.Background()
	var s *supervisor.Supervisor
	start := func() (_ time.Duration, err error) {
		began := time.Now()
		if s, err = l.native("ours", backend); err != nil {
			return 0, err
		}
		result, err := s.Start(ctx)
		took := time.Since(began)
		if err == nil && (result.Action != supervisor.Spawned || result.Status.Backend != backend) {
			err = fmt.Errorf("nothing was spawned with the backend %s: %+v", backend, result)
		}
		return took, err
	}
	return cycle{start, l.nativePID("ours"), func(int) error { return s.Stop(ctx) }}
}

// commandCycle times "toolctl start" from fork to exit.
func (l *lab) commandCycle(backend string) (cycle, error) {
	s, err := l.host("ours")
	start := func() (time.Duration, error) {
		took, _, err := l.toolctl("start", "--backend", backend, "ours")
		return took, err
	}
	stop := func(int) error {
		_, _, err := l.toolctl("stop", "ours")
		return err
	}
	return cycle{start, s.pid, stop}, err
}

// unitCycle times systemd-run from fork to exit.
func unitCycle(command []string, pid func() (int, error)) cycle {
	return cycle{func() (time.Duration, error) { return runUnit("theirs", command) }, pid, func(int) error { return stopUnit("theirs") }}
}

// execCycle times a bare exec until READY=1 arrives on a socket made beforehand.
func (l *lab) execCycle(command []string, pid func() (int, error)) cycle {
	start := func() (time.Duration, error) {
		path := l.path("notify")
		socket, err := net.ListenPacket("unixgram", path)
		if err != nil {
			return 0, err
		}
		defer os.Remove(path)
		defer socket.Close()
		_ = socket.SetDeadline(time.Now().Add(time.Minute))
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+path)
		message := make([]byte, 4096)
		began := time.Now()
		if err := cmd.Start(); err != nil {
			return 0, err
		}
		defer func() { go cmd.Wait() }() //nolint:errcheck // it is only to be reaped
		for {
			n, _, err := socket.ReadFrom(message)
			if err != nil || slices.Contains(strings.Split(string(message[:n]), "\n"), "READY=1") {
				return time.Since(began), err
			}
		}
	}
	return cycle{start, pid, terminate}
}

// coldNativeDetached compares with a bare exec of the same daemon. That also takes its lock and
// writes its records, so a plain program shows the minimum.
func coldNativeDetached(l *lab) ([]row, error) {
	plain := l.service("plain")
	m, err := l.medians(coldRounds,
		l.libraryCycle(spawn.Detached).trial,
		l.execCycle([]string{l.program("native"), "theirs"}, l.nativePID("theirs")).trial,
		l.execCycle(plain.command, plain.pid).trial)
	if err != nil {
		return nil, err
	}
	const work = "Library cold start, native, detached"
	return []row{
		{work, "exec of the same daemon until `READY=1`", m[0], m[1], "ms"},
		{work, "exec of a plain Go server until `READY=1`", m[0], m[2], "ms"},
	}, nil
}

const systemdRunNotify = "`systemd-run --user -p Type=notify`"

// coldNativeTransient has systemd-run start the same daemon.
func coldNativeTransient(l *lab) ([]row, error) {
	m, err := l.medians(coldRounds,
		l.libraryCycle(spawn.Systemd).trial,
		unitCycle([]string{l.program("native"), "theirs"}, l.nativePID("theirs")).trial)
	if err != nil {
		return nil, err
	}
	return []row{{"Library cold start, native, transient", systemdRunNotify, m[0], m[1], "ms"}}, nil
}

// coldHostedDetached has both commands return at the service's READY=1. The peer
// writes a pid file and a log, as we do, but leaves no supervisor behind.
func coldHostedDetached(l *lab) ([]row, error) {
	ours, err := l.commandCycle("detached")
	if err != nil {
		return nil, err
	}
	s, pidFile := l.service("theirs"), l.path("theirs.pid")
	start := func() (time.Duration, error) {
		took, _, err := run(startStopDaemon.path, "--start", "--background", "--notify-await", "--make-pidfile", "--pidfile", pidFile,
			"--output", l.path("theirs.log"), "--exec", s.command[0], "--", s.command[1])
		return took, err
	}
	stop := func(pid int) error { return errors.Join(terminate(pid), os.Remove(pidFile)) }
	m, err := l.medians(coldRounds, ours.trial, cycle{start, s.pid, stop}.trial)
	if err != nil {
		return nil, err
	}
	return []row{{"`toolctl start`, cold, hosted, detached", "`start-stop-daemon --background --notify-await`", m[0], m[1], "ms"}}, nil
}

// coldHostedTransient has both commands return at the service's READY=1.
func coldHostedTransient(l *lab) ([]row, error) {
	ours, err := l.commandCycle("systemd")
	if err != nil {
		return nil, err
	}
	s := l.service("theirs")
	m, err := l.medians(coldRounds, ours.trial, unitCycle(s.command, s.pid).trial)
	if err != nil {
		return nil, err
	}
	return []row{{"`toolctl start`, cold, hosted, transient", systemdRunNotify, m[0], m[1], "ms"}}, nil
}
