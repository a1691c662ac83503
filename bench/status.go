package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// statusAll has both commands report on the very same daemons, each a sleep in a
// transient unit. systemctl is given their names and prints three properties;
// we find them on disk, do a handshake with each and check its staleKey. The two
// sizes cannot take turns, since the larger holds the smaller.
func statusAll(l *lab) ([]row, error) {
	const few, many = 100, 1000
	small, err := l.statusOf(0, few, 15)
	if err != nil {
		return nil, err
	}
	large, err := l.statusOf(few, many, 3)
	if err != nil {
		return nil, err
	}
	return []row{
		{"`status --all` of 100 daemons", "`systemctl --user show` of 100 units", small[0], small[1], "ms", atMost(0.5)},
		{"`status --all` of 1,000 daemons", "`systemctl --user show` of 1,000 units", large[0], large[1], "ms", target{}},
		{"`status --all` of 1,000, per daemon", "ours of 100, per daemon", large[0] / many, small[0] / few, "ms", linear},
	}, nil
}

// statusOf brings the number of daemons from running to n, and measures.
func (l *lab) statusOf(running, n, rounds int) ([]float64, error) {
	var names []string
	for i := running; i < n; i++ {
		name := fmt.Sprint("d", i)
		// With the probe, the set-up does not wait for each program to settle.
		if err := l.declare(name, []string{"/bin/sleep", "infinity"}, `ready = { command = ["true"] }`, `start_timeout = "5m"`); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	for batch := range slices.Chunk(names, 50) {
		if _, _, err := l.toolctl(append([]string{"start", "--backend", "systemd"}, batch...)...); err != nil {
			return nil, err
		}
	}
	_, out, err := l.toolctl("status", "--all", "--json")
	if err != nil {
		return nil, err
	}
	var all []supervisor.Status
	if err := json.Unmarshal([]byte(out), &all); err != nil {
		return nil, err
	}
	show := []string{"--user", "show", "--property", "Id,ActiveState,MainPID"}
	for _, s := range all {
		if s.Stale != supervisor.Fresh {
			return nil, fmt.Errorf("a daemon is not fresh: %+v", s)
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
	return l.medians(rounds,
		listing(" ready ", l.program("toolctl"), "status", "--all"),
		listing("ActiveState=active\n", systemctl.path, show...))
}
