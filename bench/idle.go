package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

const (
	idleSettle = 3 * time.Second
	idleWindow = 9 * time.Second
)

// usage is what a supervisor's own process takes, without its program.
type usage struct {
	private, anonymous float64 // MB
	wakeUps, switches  float64
}

// idle watches one keeper, supervisord and s6-supervise over the same nine
// seconds, each with the service running and no client.
//
// Private memory is every page that no other process maps, which for a lone
// keeper includes its code. Anonymous memory is the part that each further
// one costs. One wake-up may switch several threads, so both are counted: a
// wake-up is a run of 50 ms periods in which any thread was switched.
func idle(l *lab) ([]row, error) {
	services := []service{{}, l.service("supervisord"), l.service("s6")}
	var err error
	if services[0], err = l.hostAndStart("ours"); err != nil {
		return nil, err
	}
	status, err := l.status("ours")
	if err != nil {
		return nil, err
	}
	python, err := l.superviseWithSupervisord(services[1])
	if err != nil {
		return nil, err
	}
	c, err := l.superviseWithS6(services[2])
	if err != nil {
		return nil, err
	}
	time.Sleep(idleSettle)
	used, err := watch(status.KeeperPID, python, c)
	if err != nil {
		return nil, err
	}
	for _, s := range services {
		if _, err := s.pid(); err != nil {
			return nil, err
		}
	}
	var rows []row
	compare := func(what, unit string, of func(usage) float64) {
		for i, peer := range []string{"supervisord", "s6-supervise"} {
			rows = append(rows, row{"An idle keeper: " + what, peer, of(used[0]), of(used[i+1]), unit})
		}
	}
	compare("private memory, its code included", "MB", func(u usage) float64 { return u.private })
	compare("anonymous memory", "MB", func(u usage) float64 { return u.anonymous })
	compare("wake-ups", "in 9 s", func(u usage) float64 { return u.wakeUps })
	compare("context switches", "in 9 s", func(u usage) float64 { return u.switches })
	return rows, nil
}

// usedKeeper compares a keeper's anonymous memory before and after it has
// answered many clients. It is idle at both readings.
func usedKeeper(l *lab) ([]row, error) {
	const starts = 800
	s, err := l.hostAndStart("ours")
	if err != nil {
		return nil, err
	}
	status, err := l.status("ours")
	if err != nil {
		return nil, err
	}
	anonymous := func() (float64, error) {
		time.Sleep(idleSettle)
		size, err := procNumber(fmt.Sprintf("/proc/%d/smaps_rollup", status.KeeperPID), "Anonymous")
		return megabytes(size), err
	}
	before, err := anonymous()
	if err != nil {
		return nil, err
	}
	start := s.expectSameProcess(command(l.program("toolctl"), "start", "ours"))
	for range starts {
		if _, err := start(); err != nil {
			return nil, err
		}
	}
	after, err := anonymous()
	return []row{{fmt.Sprintf("An idle keeper: anonymous memory after %d warm starts", starts), "ours, when new", after, before, "MB"}}, err
}

func (l *lab) superviseWithSupervisord(s service) (int, error) {
	path := l.path("supervisord.conf")
	config := "[supervisord]\n[program:service]\ncommand=" + strings.Join(s.command, " ") + "\n"
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return 0, err
	}
	return supervise(exec.Command(supervisord.path, "--nodaemon", "--configuration", path), s)
}

func watch(pids ...int) ([]usage, error) {
	used := make([]usage, len(pids))
	last, awake := make([]float64, len(pids)), make([]bool, len(pids))
	for first, end := true, time.Now().Add(idleWindow); time.Now().Before(end); first = false {
		for i, pid := range pids {
			now, err := contextSwitches(pid)
			if err != nil {
				return nil, err
			}
			if !first {
				used[i].switches += now - last[i]
				if now > last[i] && !awake[i] {
					used[i].wakeUps++
				}
				awake[i] = now > last[i]
			}
			last[i] = now
		}
		time.Sleep(50 * time.Millisecond)
	}
	for i, pid := range pids {
		path := fmt.Sprintf("/proc/%d/smaps_rollup", pid)
		clean, err1 := procNumber(path, "Private_Clean")
		dirty, err2 := procNumber(path, "Private_Dirty")
		anonymous, err3 := procNumber(path, "Anonymous")
		if err := errors.Join(err1, err2, err3); err != nil {
			return nil, err
		}
		used[i].private, used[i].anonymous = megabytes(clean+dirty), megabytes(anonymous)
	}
	return used, nil
}

func contextSwitches(pid int) (total float64, err error) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	if len(threads) == 0 {
		return 0, fmt.Errorf("process %d has exited", pid)
	}
	for _, path := range threads {
		for _, name := range []string{"voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"} {
			n, err := procNumber(path, name)
			if err != nil {
				return 0, err
			}
			total += n
		}
	}
	return total, nil
}
