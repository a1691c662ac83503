package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// warmStart times each command from fork to exit, while the service runs in a
// transient unit. Ours also reads the manifest and checks the staleKey.
func warmStart(l *lab) ([]row, error) {
	var trials []trial
	for _, build := range []struct{ name, program string }{{"release", "toolctl"}, {"plain", plainToolctl}} {
		s, err := l.host(build.name)
		if err != nil {
			return nil, err
		}
		if _, _, err := run(l.program(build.program), "start", "--backend", "systemd", build.name); err != nil {
			return nil, err
		}
		trials = append(trials, s.expectSameProcess(command(l.program(build.program), "start", build.name)))
	}
	theirs := l.service("theirs")
	if _, err := runUnit("theirs", theirs.command); err != nil {
		return nil, err
	}
	m, err := l.medians(300, append(trials,
		theirs.expectSameProcess(command(systemctl.path, "--user", "start", "theirs")),
		command(l.program("empty")))...)
	if err != nil {
		return nil, err
	}
	const work, peer = "`toolctl start`, already running and fresh", "`systemctl --user start`"
	return []row{
		{work, peer, m[0], m[2], "ms"},
		{work, "an empty Go program", m[0], m[3], "ms"},
		{work + ", from a plain `go build`", peer, m[1], m[2], "ms"},
	}, errors.Join(l.checkFresh("release"), l.checkFresh("plain"))
}

// command is the trial of a program that must exit with status 0.
func command(program string, args ...string) trial {
	return func() (float64, error) {
		took, _, err := run(program, args...)
		return milliseconds(took), err
	}
}

// checkFresh rules out starts that were quick because they had no key to compare.
func (l *lab) checkFresh(name string) error {
	status, err := l.status(name)
	if err == nil && status.Stale != supervisor.Fresh {
		err = fmt.Errorf("%s is %q, not fresh: %q", name, status.Stale, status.StaleReasons)
	}
	return err
}

// warmConnect times Connect, which includes the handshake and the staleKey,
// against a dial to the service and one line each way. Closing is not timed. A
// short-lived client makes its Supervisor anew, so that is measured too.
func warmConnect(l *lab) ([]row, error) {
	ctx := context.Background()
	kept, err := l.native("ours", spawn.Detached)
	if err != nil {
		return nil, err
	}
	started, err := kept.Start(ctx)
	if err != nil {
		return nil, err
	}
	connect := func(get func() (*supervisor.Supervisor, error)) trial {
		return func() (float64, error) {
			began := time.Now()
			s, err := get()
			if err != nil {
				return 0, err
			}
			conn, err := s.Connect(ctx)
			took := time.Since(began)
			if err != nil {
				return 0, err
			}
			defer conn.Close()
			result := conn.Result()
			if result.Action != supervisor.Adopted || result.Status.Stale != supervisor.Fresh {
				return 0, fmt.Errorf("no fresh daemon was adopted: %+v", result)
			}
			return microseconds(took), samePID(result.Status.PID, started.Status.PID)
		}
	}
	bare, err := l.hostAndStart("bare")
	if err != nil {
		return nil, err
	}
	m, err := l.medians(3000,
		connect(func() (*supervisor.Supervisor, error) { return kept, nil }),
		connect(func() (*supervisor.Supervisor, error) { return l.native("ours", spawn.Detached) }),
		dialAndAsk(bare))
	if err != nil {
		return nil, err
	}
	const peer = "a bare Unix dial and one round trip"
	return []row{
		{"Library `Connect`, already running", peer, m[0], m[2], "µs"},
		{"Library `New` and `Connect`, already running", peer, m[1], m[2], "µs"},
	}, nil
}

// dialAndAsk is the trial of a new connection and one round trip.
func dialAndAsk(s service) trial {
	return func() (float64, error) {
		began := time.Now()
		conn, err := s.dial()
		if err != nil {
			return 0, err
		}
		_, err = askPID(conn)
		took := time.Since(began)
		return microseconds(took), errors.Join(err, conn.Close())
	}
}
