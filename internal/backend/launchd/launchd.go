// Package launchd runs daemons as launchd jobs.
package launchd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd/launchctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
	"github.com/toolctl-dev/toolctl/launchd"
)

// launchdGrace bounds the wait for something that launchd does at once.
const launchdGrace = 30 * time.Second

// launchdLoadPatience is how long RunAtLoad may take before it counts as put off.
const launchdLoadPatience = time.Second

type launchdManager struct {
	client *launchctl.Client
	agents launchdAgents
}

// Connect returns the calling user's launchd, or an error if it has no domain
// for them.
func Connect(ctx context.Context) (backend.Manager, error) {
	client, err := launchctl.Connect(ctx, launchctl.Options{})
	if launchctl.Absent(err) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", backend.ErrSilent, err)
	}
	return &launchdManager{client: client, agents: launchdUserAgents()}, nil
}

func (m *launchdManager) Close() error { return nil }

func (m *launchdManager) Reaches(paths ...string) bool { return !launchdProtected(paths...) }

// Transient cannot name an installed job, whose label has a single dot.
func (m *launchdManager) Transient(spec toolctl.Spec, suffix string) string {
	return launchd.Label(spec) + "." + suffix
}

func (m *launchdManager) Shape(job backend.Job) (string, error) {
	content, err := launchdRenderTransient(launchd.Label(job.Spec), job, false)
	if err != nil {
		return "", err
	}
	return launchdDigest(content), nil
}

func (m *launchdManager) Create(ctx context.Context, unit string, job backend.Job, lazy bool) error {
	if strings.Contains(job.Instance, "\n") {
		return fmt.Errorf("launchctl cannot report a path with a newline, such as %q; choose another state directory", job.Instance)
	}
	content, err := launchdRenderTransient(unit, job, lazy)
	if err != nil {
		return err
	}
	if err := files.MakePrivate(job.Instance); err != nil {
		return err
	}
	m.sweep(ctx, job.Instance)
	path := launchdPlistPath(job.Instance, unit)
	if err := files.Replace(path, content, 0o600); err != nil {
		return err
	}
	err = m.start(ctx, unit, path, lazy)
	if err != nil {
		if _, missing := m.client.Print(ctx, unit); errors.Is(missing, launchctl.ErrNotLoaded) {
			err = errors.Join(err, files.Remove(path)) // Stop could not find it
		}
	}
	return err
}

// source returns the plist that defines a unit now. The status is zero for a
// unit that is not loaded.
func (m *launchdManager) source(unit string, status launchctl.Status) (string, error) {
	if path, ok := m.agents.find(unit); ok {
		return path, nil
	}
	if status.Path == "" {
		return "", fmt.Errorf("launchd has no job %s, and it is not installed", unit)
	}
	return launchdPlistPath(filepath.Dir(status.Path), unit), nil
}

// Defined reports whether a transient job still has its plist, without
// which it cannot be started again.
func Defined(dir, unit string) bool {
	_, err := os.Stat(launchdPlistPath(dir, unit))
	return err == nil
}

// status is Print with the zero Status for a job that is not loaded.
func (m *launchdManager) status(ctx context.Context, unit string) (launchctl.Status, error) {
	status, err := m.client.Print(ctx, unit)
	return status, launchdIgnoreGone(err)
}

// await is Await with a bound, and the zero Status for a job that has gone.
func (m *launchdManager) await(ctx context.Context, unit string, limit time.Duration, done func(launchctl.Status) bool) (launchctl.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	status, err := m.client.Await(ctx, unit, done)
	return status, launchdIgnoreGone(err)
}

func launchdIgnoreGone(err error) error {
	if errors.Is(err, launchctl.ErrNotLoaded) {
		return nil
	}
	return err
}

func launchdLoaded(status launchctl.Status) bool { return status.State != "" }

func (m *launchdManager) Start(ctx context.Context, unit string, lazy bool) error {
	path, installed := m.agents.find(unit)
	if !installed {
		status, err := m.status(ctx, unit)
		if err != nil {
			return err
		}
		if path, err = m.source(unit, status); err != nil {
			return err
		}
	}
	return m.start(ctx, unit, path, lazy)
}

func (m *launchdManager) start(ctx context.Context, unit, path string, lazy bool) error {
	// A job on its way out must not count as started.
	status, err := m.await(ctx, unit, launchctl.MaxExitTimeout+launchdGrace, func(s launchctl.Status) bool { return launchdPhase(s) != backend.Stopping })
	if err != nil || status.PID != 0 {
		return err
	}
	definition, err := launchdRead(path)
	if err != nil {
		return err
	}
	revision := status.Env[launchdRevisionVar]
	if lazy {
		revision = strings.TrimSuffix(revision, launchdParked)
	}
	// After a failed spawn a kickstart would hang, and only a reload helps.
	if !launchdLoaded(status) || status.SpawnFailed || revision != definition.revision() {
		if err := m.reload(ctx, definition, status); err != nil {
			return err
		}
		status.Runs = 0
	}
	if lazy {
		return nil
	}
	return m.kick(ctx, definition, status.Runs)
}

// kick sees to it that the job has run more than the given number of times.
// RunAtLoad may be put off, and a needless kickstart would run a program that
// fails quickly a second time.
func (m *launchdManager) kick(ctx context.Context, definition launchdDefinition, runs int) error {
	unit := definition.Label
	started := func(s launchctl.Status) bool { return s.Runs > runs || s.PID != 0 || s.SpawnFailed }
	status, err := m.client.Print(ctx, unit)
	if err == nil && !started(status) && runs == 0 && definition.RunAtLoad == true {
		began := time.Now()
		status, err = m.client.Await(ctx, unit, func(s launchctl.Status) bool { return started(s) || time.Since(began) > launchdLoadPatience })
	}
	if err == nil && !started(status) {
		if err = m.client.Kickstart(ctx, unit); err == nil {
			status, err = m.await(ctx, unit, launchdGrace, started)
		}
	}
	if err == nil && status.SpawnFailed || errors.Is(err, launchctl.ErrSpawnFailed) {
		return fmt.Errorf("launchd could not run %s; check that the program in %s exists and that its log can be written", unit, definition.path)
	}
	return err
}

// reload replaces the loaded job, if there is one, with a definition.
func (m *launchdManager) reload(ctx context.Context, definition launchdDefinition, loaded launchctl.Status) error {
	if err := m.unload(ctx, definition.Label, loaded); err != nil {
		return err
	}
	if err := definition.prepare(); err != nil {
		return err
	}
	return m.client.Bootstrap(ctx, definition.path)
}

// unload boots a job out, and removes the files that were there for its sake.
func (m *launchdManager) unload(ctx context.Context, unit string, loaded launchctl.Status) error {
	if !launchdLoaded(loaded) {
		return nil
	}
	err := m.client.Bootout(ctx, unit)
	if err != nil {
		return err
	}
	for _, socket := range loaded.Sockets {
		err = errors.Join(err, sockets.RemoveAbandoned(socket.Path))
	}
	if filepath.Base(loaded.Path) == unit+launchdParked+".plist" {
		err = errors.Join(err, files.Remove(loaded.Path))
	}
	return err
}

// Restart does not use "kickstart -k", which can hang, and would cut a long
// stop short.
func (m *launchdManager) Restart(ctx context.Context, unit string, end backend.End) error {
	status, err := m.status(ctx, unit)
	if err != nil {
		return err
	}
	path, err := m.source(unit, status)
	if err != nil {
		return err
	}
	definition, err := launchdRead(path)
	if err != nil {
		return err
	}
	if launchdLoaded(status) && status.Env[launchdRevisionVar] != definition.revision() {
		// Out with the old job first, or a connection could start it again.
		if err = launchdEndIfSlow(ctx, status, end); err == nil {
			err = m.unload(ctx, unit, status)
		}
	} else {
		_, err = m.endProcess(ctx, unit, status, end)
	}
	if err != nil {
		return err
	}
	return m.start(ctx, unit, path, false)
}

func (m *launchdManager) Halt(ctx context.Context, unit string, end backend.End) error {
	status, err := m.status(ctx, unit)
	if err == nil {
		status, err = m.endProcess(ctx, unit, status, end)
	}
	if err != nil || !launchdLoaded(status) || strings.HasSuffix(status.Env[launchdRevisionVar], launchdParked) {
		return err
	}
	if status.LastExit == nil || *status.LastExit == (launchctl.Exit{}) {
		return nil
	}
	// launchd restarts a job that ended badly, and only a bootout calls that
	// off. A copy that starts nothing by itself then takes over the sockets.
	path, err := m.source(unit, status)
	if err != nil {
		return err
	}
	definition, err := launchdRead(path)
	if err != nil || definition.KeepAlive == nil {
		return err
	}
	parked, err := definition.park()
	if err != nil {
		return err
	}
	return m.reload(ctx, parked, status)
}

func (m *launchdManager) Stop(ctx context.Context, unit string, end backend.End) error {
	status, err := m.status(ctx, unit)
	if err != nil {
		return err
	}
	if err := launchdEndIfSlow(ctx, status, end); err != nil {
		return err
	}
	if err := m.unload(ctx, unit, status); err != nil {
		return err
	}
	if path, installed := m.agents.find(unit); installed {
		return launchdRemoveSockets(path) // the user's own bootout leaves them
	}
	// Only a plist in the job's state directory is a transient job's.
	dir, _ := os.Stat(filepath.Dir(status.Path))
	if state, _ := os.Stat(status.Env[instance.EnvInstance]); os.SameFile(dir, state) {
		return files.Remove(launchdPlistPath(filepath.Dir(status.Path), unit))
	}
	return nil
}

// launchdEndIfSlow ends a process whose stop may take longer than launchd allows.
func launchdEndIfSlow(ctx context.Context, status launchctl.Status, end backend.End) error {
	if end == nil || status.PID == 0 || status.ExitTimeout < launchctl.MaxExitTimeout {
		return nil
	}
	return end(ctx)
}

// endProcess ends the process that a status names as a bootout would, but leaves
// the job loaded. It returns the status after that.
func (m *launchdManager) endProcess(ctx context.Context, unit string, status launchctl.Status, end backend.End) (launchctl.Status, error) {
	pid := status.PID
	if pid == 0 {
		return status, nil
	}
	if err := launchdEndIfSlow(ctx, status, end); err != nil {
		return status, err
	}
	signal := func(sig syscall.Signal, limit time.Duration) (launchctl.Status, error) {
		// A connection may already have started a successor.
		if now, err := m.status(ctx, unit); err != nil || now.PID != pid {
			return now, err
		}
		if err := launchdIgnoreGone(m.client.Kill(ctx, unit, sig)); err != nil {
			return launchctl.Status{}, err
		}
		return m.await(ctx, unit, limit, func(s launchctl.Status) bool { return s.PID != pid })
	}
	after, err := signal(syscall.SIGTERM, cmp.Or(status.ExitTimeout, launchctl.MaxExitTimeout))
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return signal(syscall.SIGKILL, launchdGrace)
	}
	return after, err
}

func (m *launchdManager) Inspect(ctx context.Context, unit string) (backend.State, error) {
	status, err := m.status(ctx, unit)
	if err != nil {
		return backend.State{}, err
	}
	state := backend.State{Phase: launchdPhase(status), PID: status.PID, Listening: len(status.Sockets) > 0}
	if exit := status.LastExit; exit != nil {
		state.Failed = state.Phase == backend.Inactive && *exit != launchctl.Exit{}
		state.Exit = exit.String()
	}
	return state, nil
}

func launchdPhase(status launchctl.Status) backend.Phase {
	switch {
	case status.State == launchctl.Terminating || status.State == launchctl.Killing:
		return backend.Stopping
	case status.PID != 0:
		// The caller may learn of an exit before launchd does.
		if _, err := proc.Identify(status.PID); errors.Is(err, proc.ErrGone) {
			return backend.Stopping
		}
		return backend.Running
	case status.SpawnFailed: // it reads as scheduled, but will not be tried again
		return backend.Inactive
	case status.State == launchctl.SpawnScheduled || status.State == "spawning" || status.State == "xpcproxy":
		return backend.Starting
	}
	return backend.Inactive
}
