package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/bench/turns"
	"github.com/toolctl-dev/toolctl/supervisor"
)

const few, many = 100, 1000

// A fleet is many copies of the service.
type fleet []service

// hostFleet makes n daemons the whole of the lab's manifest.
func (l *lab) hostFleet(n int) (fleet, error) {
	if err := os.RemoveAll(l.path("toolctl.toml")); err != nil {
		return nil, err
	}
	f := make(fleet, n)
	for i := range f {
		var err error
		if f[i], err = l.host(fmt.Sprint("d", i)); err != nil {
			return nil, err
		}
	}
	return f, nil
}

// timeUntil times a command after which so many of the services must answer.
func (f fleet) timeUntil(answering int, program string, args ...string) (float64, error) {
	took, _, err := run(program, args...)
	if err != nil {
		return 0, err
	}
	got := 0
	for _, s := range f {
		if _, err := s.pid(); err == nil {
			got++
		}
	}
	if got != answering {
		return 0, fmt.Errorf("%d services answer after %s %.100q, not %d", got, program, args, answering)
	}
	time.Sleep(time.Second) // the manager and the keepers finish their work
	return milliseconds(took), nil
}

func (l *lab) startFleet(f fleet) (float64, error) {
	return f.timeUntil(len(f), l.program("toolctl"), "start", "--backend", "systemd")
}

func (l *lab) stopFleet(f fleet) (float64, error) {
	return f.timeUntil(0, l.program("toolctl"), "stop", "--all")
}

// startMany times one command that starts a hundred services, until each has sent
// READY=1. The peer's units are files, since systemctl cannot make transient ones.
func startMany(l *lab) ([]row, error) {
	ours, err := l.hostFleet(few)
	if err != nil {
		return nil, err
	}
	var theirs fleet
	var units []string
	for i := range few {
		s, unit := l.service(fmt.Sprint("theirs", i)), fmt.Sprintf("theirs%d.service", i)
		text := "[Service]\nType=notify\nExecStart=" + strings.Join(s.command, " ") + "\n"
		if err := writeFile(os.Getenv("XDG_RUNTIME_DIR")+"/systemd/user/"+unit, []byte(text)); err != nil {
			return nil, err
		}
		theirs, units = append(theirs, s), append(units, unit)
	}
	if _, _, err := run(systemctl.path, "--user", "daemon-reload"); err != nil {
		return nil, err
	}
	m, err := l.medians(5, func() (float64, error) {
		took, err := l.startFleet(ours)
		_, stopErr := l.stopFleet(ours)
		return took, errors.Join(err, stopErr)
	}, func() (float64, error) {
		took, err := theirs.timeUntil(few, systemctl.path, append([]string{"--user", "start"}, units...)...)
		_, stopErr := theirs.timeUntil(0, systemctl.path, append([]string{"--user", "stop"}, units...)...)
		return took, errors.Join(err, stopErr)
	})
	if err != nil {
		return nil, err
	}
	return []row{{"`toolctl start` of 100 daemons, cold, transient", "one `systemctl --user start` of 100 units", m[0], m[1], "ms"}}, nil
}

// fleetTimes are the samples of one size, in milliseconds.
type fleetTimes struct{ start, status, show, stop []float64 }

// scale starts, lists and stops a hundred and a thousand daemons in turn, each in
// a transient unit and from an empty state directory.
func scale(l *lab) ([]row, error) {
	var small, large fleetTimes
	for range cmp.Or(l.runs, 2) {
		for _, step := range []struct {
			n     int
			times *fleetTimes
		}{{few, &small}, {many, &large}, {few, &small}} {
			if err := l.sampleFleet(step.n, step.times); err != nil {
				return nil, err
			}
		}
	}
	median := turns.Median
	perDaemon := func(command string, small, large []float64) row {
		return row{command + " of 1,000, per daemon", "ours of 100, per daemon", median(large) / many, median(small) / few, "ms"}
	}
	return []row{
		{"`status --all` of 100 daemons", "`systemctl --user show` of 100 units", median(small.status), median(small.show), "ms"},
		{"`status --all` of 1,000 daemons", "`systemctl --user show` of 1,000 units", median(large.status), median(large.show), "ms"},
		perDaemon("`start`", small.start, large.start),
		perDaemon("`status --all`", small.status, large.status),
		perDaemon("`stop --all`", small.stop, large.stop),
	}, nil
}

func (l *lab) sampleFleet(n int, times *fleetTimes) error {
	f, err := l.hostFleet(n)
	if err != nil {
		return err
	}
	start, err := l.startFleet(f)
	if err != nil {
		return err
	}
	status, show, err := l.listFleet(n)
	if err != nil {
		return err
	}
	stop, err := l.stopFleet(f)
	times.start, times.status = append(times.start, start), append(times.status, status)
	times.show, times.stop = append(times.show, show), append(times.stop, stop)
	return errors.Join(err, os.RemoveAll(l.path("state")))
}

// listFleet has both commands report on the very same daemons. systemctl is given
// their names and prints three properties; we find them on disk, do a handshake
// with each and check its staleKey.
func (l *lab) listFleet(n int) (ours, theirs float64, err error) {
	_, out, err := l.toolctl("status", "--all", "--json")
	if err != nil {
		return 0, 0, err
	}
	var all []supervisor.Status
	if err := json.Unmarshal([]byte(out), &all); err != nil {
		return 0, 0, err
	}
	show := []string{"--user", "show", "--property", "Id,ActiveState,MainPID"}
	for _, s := range all {
		if s.Stale != supervisor.Fresh {
			return 0, 0, fmt.Errorf("a daemon is not fresh: %+v", s)
		}
		show = append(show, s.Unit)
	}
	listing := func(word, program string, args ...string) trial {
		return func() (float64, error) {
			took, out, err := run(program, args...)
			if got := strings.Count(out, word); err == nil && got != n {
				err = fmt.Errorf("%s shows %d of %d daemons as %q:\n%.1000s", program, got, n, word, out)
			}
			return milliseconds(took), err
		}
	}
	m, err := turns.Medians(3,
		listing(" ready ", l.program("toolctl"), "status", "--all"),
		listing("ActiveState=active\n", systemctl.path, show...))
	if err != nil {
		return 0, 0, err
	}
	return m[0], m[1], nil
}
