package main

import (
	"syscall"
	"time"
)

const (
	// killsPerDaemon stays below systemd's start limit, and the number of kills
	// after which a keeper backs off.
	killsPerDaemon = 4
	// s6MinUptime is the uptime after which s6 restarts a service without a pause.
	s6MinUptime = 1200 * time.Millisecond
)

// killed times from SIGKILL until a new process answers a client that tries
// every 100 µs. A unit waits 100 ms by default, so one that does not is shown too.
func killed(l *lab) ([]row, error) {
	ours, err := l.host("ours")
	if err != nil {
		return nil, err
	}
	renewOurs := func() error {
		_, _, err := l.toolctl("stop", "ours")
		if err == nil {
			_, _, err = l.toolctl("start", "--backend", "detached", "ours")
		}
		return err
	}
	unit := func(name string, flags ...string) trial {
		s, running := l.service(name), false
		return killing(s, func() error {
			if running {
				if err := stopUnit(name); err != nil {
					return err
				}
			}
			running = true
			_, err := runUnit(name, s.command, append(flags, "-p", "Restart=on-failure")...)
			return err
		})
	}
	supervised := l.service("s6")
	if _, err := l.superviseWithS6(supervised); err != nil {
		return nil, err
	}
	m, err := l.medians(11,
		killing(ours, renewOurs), unit("plain"), unit("eager", "-p", "RestartSec=0"),
		killing(supervised, func() error { return nil }))
	if err != nil {
		return nil, err
	}
	const work = "`kill -9` until serving again"
	return []row{
		{work, "a unit with `Restart=on-failure`", m[0], m[1], "ms"},
		{work, "the same with `RestartSec=0`", m[0], m[2], "ms"},
		{work, "s6-supervise", m[0], m[3], "ms"},
	}, nil
}

// killing returns the trial of one kill. renew brings up a daemon with no history.
func killing(s service, renew func() error) trial {
	kills, born := 0, time.Now()
	prepare := func() (err error) {
		if kills%killsPerDaemon == 0 {
			err = renew()
		}
		born = time.Now()
		return err
	}
	return func() (float64, error) {
		if kills == 0 {
			if err := prepare(); err != nil {
				return 0, err
			}
		}
		// The machine is idle for a moment before each kill.
		time.Sleep(max(s6MinUptime-time.Since(born), 100*time.Millisecond))
		pid, err := s.pid()
		if err != nil {
			return 0, err
		}
		began := time.Now()
		if err := syscall.Kill(pid, syscall.SIGKILL); err != nil {
			return 0, err
		}
		if _, err := s.successor(pid); err != nil {
			return 0, err
		}
		took := time.Since(began)
		kills++
		return milliseconds(took), prepare()
	}
}
