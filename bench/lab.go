package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/bench/turns"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// A lab is a benchmark's environment inside a session. What it starts ends with the session.
type lab struct {
	dir, bin string
	runs     int // zero leaves it to each benchmark
}

func newLab(parent string, runs int) (*lab, error) {
	l := &lab{dir: filepath.Join(parent, "work"), bin: filepath.Join(parent, "../bin"), runs: runs}
	if err := errors.Join(os.Mkdir(l.dir, 0o700), os.Chdir(l.dir), os.Setenv("TOOLCTL_STATE_DIR", l.path("state"))); err != nil {
		return nil, err
	}
	// A peer's unit that runs a native daemon must find the same directory.
	_, _, err := run(systemctl.path, "--user", "import-environment", "TOOLCTL_STATE_DIR")
	return l, err
}

func (l *lab) path(name string) string    { return filepath.Join(l.dir, name) }
func (l *lab) program(name string) string { return filepath.Join(l.bin, name) }

// declare adds a daemon to the lab's manifest. Each setting is a line of TOML.
func (l *lab) declare(name string, command []string, settings ...string) error {
	argv, err := json.Marshal(command)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(l.path("toolctl.toml"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(f, "[daemon.%s]\ncommand = %s\n%s\n", name, argv, strings.Join(settings, "\n"))
	return errors.Join(err, f.Close())
}

// host declares a daemon that runs the service.
func (l *lab) host(name string) (service, error) {
	s := l.service(name)
	return s, l.declare(name, s.command, `ready = "notify"`)
}

// hostAndStart also starts it, detached.
func (l *lab) hostAndStart(name string) (service, error) {
	s, err := l.host(name)
	if err == nil {
		_, _, err = l.toolctl("start", "--backend", "detached", name)
	}
	return s, err
}

func (l *lab) toolctl(args ...string) (time.Duration, string, error) {
	return run(l.program("toolctl"), args...)
}

func (l *lab) status(name string) (supervisor.Status, error) {
	_, out, err := l.toolctl("status", "--json", name)
	if err != nil {
		return supervisor.Status{}, err
	}
	var one [1]supervisor.Status
	err = json.Unmarshal([]byte(out), &one)
	return one[0], err
}

// runUnit runs command as a transient unit, and returns when it is ready.
func runUnit(name string, command []string, flags ...string) (time.Duration, error) {
	took, _, err := run(systemdRun.path, slices.Concat([]string{"--user", "--collect", "--unit", name, "-p", "Type=notify"}, flags, command)...)
	return took, err
}

func stopUnit(name string) error {
	_, _, err := run(systemctl.path, "--user", "stop", name)
	return err
}

// run times a command from fork to exit, and returns what it printed. That goes
// to a file in memory, since reading a pipe would add to the time.
func run(program string, args ...string) (time.Duration, string, error) {
	f, err := os.CreateTemp("", "output")
	if err != nil {
		return 0, "", err
	}
	defer os.Remove(f.Name())
	defer f.Close()
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = f, f
	began := time.Now()
	failure := cmd.Run()
	took := time.Since(began)
	out, err := os.ReadFile(f.Name())
	if failure != nil {
		return 0, "", fmt.Errorf("%.200s: %w\n%s", cmd, failure, bytes.TrimSpace(out[max(0, len(out)-2000):]))
	}
	return took, string(out), err
}

// await polls until done returns nil.
func await(done func() error) error {
	for deadline := time.Now().Add(time.Minute); ; {
		err := done()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		// time.Sleep would round this up to a millisecond.
		_, _ = unix.Select(0, nil, nil, nil, &unix.Timeval{Usec: 100})
	}
}

// awaitExit returns once the process has been reaped.
func awaitExit(pid int) error {
	return await(func() error {
		if unix.Kill(pid, 0) == nil {
			return fmt.Errorf("process %d does not exit", pid)
		}
		return nil
	})
}

type trial = turns.Trial

// medians runs the trials for so many rounds, unless the user has asked for another number.
func (l *lab) medians(rounds int, trials ...trial) ([]float64, error) {
	return turns.Medians(cmp.Or(l.runs, rounds), trials...)
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }
func microseconds(d time.Duration) float64 { return d.Seconds() * 1e6 }

func megabytesPerSecond(size int, d time.Duration) float64 { return float64(size) / 1e6 / d.Seconds() }
