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
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
	"github.com/toolctl-dev/toolctl/launchd"
)

// managerTimeout bounds the wait for something that launchd does at once.
const managerTimeout = 30 * time.Second

// runAtLoadTimeout is how long RunAtLoad may take before it counts as delayed.
const runAtLoadTimeout = time.Second

const spawnFailure = "launchd could not run its program; check that toolctl is still there and that the log can be written"

type manager struct {
	client *launchd.Client
	agents agentsDir
}

// Connect returns the calling user's launchd, or an error if it has no domain
// for them.
func Connect(ctx context.Context) (backend.Manager, error) {
	client, err := launchd.Connect(ctx)
	if errors.Is(err, launchd.ErrUnavailable) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", backend.ErrSilent, err)
	}
	return &manager{client: client, agents: userAgentsDir()}, nil
}

func (m *manager) Close() error { return nil }

func (m *manager) Reaches(paths ...string) bool { return !inProtectedFolder(paths...) }

// Transient cannot name an installed job, whose label has a single dot.
func (m *manager) Transient(spec toolctl.Spec, suffix string) string {
	return launchd.Label(spec) + "." + suffix
}

func (m *manager) Shape(job backend.Job) (string, error) {
	content, err := renderTransient(launchd.Label(job.Spec), job, false)
	if err != nil {
		return "", err
	}
	return digest(content), nil
}

func (m *manager) Create(ctx context.Context, unit string, job backend.Job, lazy bool) error {
	if strings.Contains(job.Instance, "\n") {
		return fmt.Errorf("launchctl cannot report a path with a newline, such as %q; choose another state directory", job.Instance)
	}
	content, err := renderTransient(unit, job, lazy)
	if err != nil {
		return err
	}
	if err := files.MakePrivate(job.Instance); err != nil {
		return err
	}
	m.removeUnusedPlists(ctx, job.Instance)
	path := plistPath(job.Instance, unit)
	if err := files.Replace(path, content, 0o600); err != nil {
		return err
	}
	err = m.start(ctx, unit, path, lazy)
	if err != nil {
		if _, missing := m.client.Print(ctx, unit); errors.Is(missing, launchd.ErrNotLoaded) {
			err = errors.Join(err, files.Remove(path)) // Stop could not find it
		}
	}
	return err
}

// source returns the plist that defines a unit now. The status is zero for a
// unit that is not loaded.
func (m *manager) source(unit string, status launchd.Status) (string, error) {
	if path, ok := m.agents.find(unit); ok {
		return path, nil
	}
	if status.Path == "" {
		return "", fmt.Errorf("launchd has no job %s, and it is not installed", unit)
	}
	return plistPath(filepath.Dir(status.Path), unit), nil
}

// Defined reports whether a transient job still has its plist, without
// which it cannot be started again.
func Defined(dir, unit string) bool {
	_, err := os.Stat(plistPath(dir, unit))
	return err == nil
}

// status is Print with the zero Status for a job that is not loaded.
func (m *manager) status(ctx context.Context, unit string) (launchd.Status, error) {
	status, err := m.client.Print(ctx, unit)
	return status, ignoreNotLoaded(err)
}

// await is Await with a bound, and the zero Status for a job that has gone.
func (m *manager) await(ctx context.Context, unit string, limit time.Duration, done func(launchd.Status) bool) (launchd.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	status, err := m.client.Await(ctx, unit, done)
	return status, ignoreNotLoaded(err)
}

func ignoreNotLoaded(err error) error {
	if errors.Is(err, launchd.ErrNotLoaded) {
		return nil
	}
	return err
}

func isLoaded(status launchd.Status) bool { return status.State != "" }

func (m *manager) Start(ctx context.Context, unit string, lazy bool) error {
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

func (m *manager) start(ctx context.Context, unit, path string, lazy bool) error {
	// A job that is stopping must not count as started.
	status, err := m.await(ctx, unit, launchd.MaxExitTimeout+managerTimeout, func(s launchd.Status) bool { return phaseOf(s) != backend.Stopping })
	if err != nil || status.PID != 0 {
		return err
	}
	definition, err := readPlist(path)
	if err != nil {
		return err
	}
	revision := status.Getenv(revisionVar)
	if lazy {
		revision = strings.TrimSuffix(revision, parkedSuffix)
	}
	// After a failed spawn a kickstart would hang, and only a reload helps.
	if !isLoaded(status) || status.SpawnFailed || revision != definition.revision() {
		if err := m.reload(ctx, definition, status); err != nil {
			return err
		}
		status.Runs = 0
	}
	if lazy {
		return nil
	}
	return m.ensureStarted(ctx, definition, status.Runs)
}

// ensureStarted makes sure that the job has run more than the given number of times.
// RunAtLoad may be delayed, and a needless kickstart would run a program that
// fails quickly a second time.
func (m *manager) ensureStarted(ctx context.Context, definition plistFile, runs int) error {
	unit := definition.Label
	started := func(s launchd.Status) bool { return s.Runs > runs || s.PID != 0 || s.SpawnFailed }
	status, err := m.client.Print(ctx, unit)
	if err == nil && !started(status) && runs == 0 && definition.RunAtLoad == true {
		began := time.Now()
		status, err = m.client.Await(ctx, unit, func(s launchd.Status) bool { return started(s) || time.Since(began) > runAtLoadTimeout })
	}
	if err == nil && !started(status) {
		if err = m.client.Kickstart(ctx, unit); err == nil {
			status, err = m.await(ctx, unit, managerTimeout, started)
		}
	}
	if err == nil && status.SpawnFailed || errors.Is(err, launchd.ErrSpawnFailed) {
		return fmt.Errorf("launchd could not run %s; check that the program in %s exists and that its log can be written", unit, definition.path)
	}
	return err
}

// reload replaces the loaded job, if there is one, with a definition.
func (m *manager) reload(ctx context.Context, definition plistFile, loaded launchd.Status) error {
	if err := m.unload(ctx, definition.Label, loaded); err != nil {
		return err
	}
	if err := definition.prepare(); err != nil {
		return err
	}
	return m.client.Bootstrap(ctx, definition.path)
}

// unload boots a job out, and removes the files that only it used.
func (m *manager) unload(ctx context.Context, unit string, loaded launchd.Status) error {
	if !isLoaded(loaded) {
		return nil
	}
	err := m.client.Bootout(ctx, unit)
	if err != nil {
		return err
	}
	for _, path := range loaded.SocketPaths() {
		err = errors.Join(err, sockets.RemoveAbandoned(path))
	}
	if filepath.Base(loaded.Path) == unit+parkedSuffix+".plist" {
		err = errors.Join(err, files.Remove(loaded.Path))
	}
	return err
}

// Restart does not use "kickstart -k", which can hang, and would cut a long
// stop short.
func (m *manager) Restart(ctx context.Context, unit string, end backend.End) error {
	status, err := m.status(ctx, unit)
	if err != nil {
		return err
	}
	path, err := m.source(unit, status)
	if err != nil {
		return err
	}
	definition, err := readPlist(path)
	if err != nil {
		return err
	}
	if isLoaded(status) && status.Getenv(revisionVar) != definition.revision() {
		// Remove the old job first, or a connection could start it again.
		if err = endFirst(ctx, status, end); err == nil {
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

func (m *manager) Halt(ctx context.Context, unit string, end backend.End) error {
	status, err := m.status(ctx, unit)
	if err == nil {
		status, err = m.endProcess(ctx, unit, status, end)
	}
	if err != nil || !status.Failed || strings.HasSuffix(status.Getenv(revisionVar), parkedSuffix) {
		return err
	}
	// launchd restarts a job that failed, and only a bootout cancels that. A
	// "parked" copy, which starts only on demand, then takes over the sockets.
	path, err := m.source(unit, status)
	if err != nil {
		return err
	}
	definition, err := readPlist(path)
	if err != nil || definition.KeepAlive == nil {
		return err
	}
	parked, err := definition.park()
	if err != nil {
		return err
	}
	return m.reload(ctx, parked, status)
}

func (m *manager) Stop(ctx context.Context, unit string, end backend.End) error {
	status, err := m.status(ctx, unit)
	if err != nil {
		return err
	}
	if err := endFirst(ctx, status, end); err != nil {
		return err
	}
	if err := m.unload(ctx, unit, status); err != nil {
		return err
	}
	if path, installed := m.agents.find(unit); installed {
		return removeSocketFiles(path) // the user's own bootout leaves them
	}
	// Only a plist in the job's state directory is a transient job's.
	dir, _ := os.Stat(filepath.Dir(status.Path))
	if state, _ := os.Stat(status.Getenv(instance.EnvInstance)); os.SameFile(dir, state) {
		return files.Remove(plistPath(filepath.Dir(status.Path), unit))
	}
	return nil
}

// endFirst ends a job's process where launchd would do it badly: if its stop may take
// longer than launchd allows, or if it has to spare the caller, which it started.
func endFirst(ctx context.Context, status launchd.Status, end backend.End) error {
	job, err := proc.Identify(status.PID)
	if end == nil || err != nil || status.ExitTimeout < launchd.MaxExitTimeout && (job == proc.Self() || !proc.Self().Within(job)) {
		return nil
	}
	return end(ctx)
}

// endProcess ends the process that a status names as a bootout would, but leaves
// the job loaded. It returns the status after that.
func (m *manager) endProcess(ctx context.Context, unit string, status launchd.Status, end backend.End) (launchd.Status, error) {
	pid := status.PID
	if pid == 0 {
		return status, nil
	}
	if err := endFirst(ctx, status, end); err != nil {
		return status, err
	}
	signal := func(sig syscall.Signal, limit time.Duration) (launchd.Status, error) {
		// A connection may already have started a successor.
		if now, err := m.status(ctx, unit); err != nil || now.PID != pid {
			return now, err
		}
		if err := ignoreNotLoaded(m.client.Kill(ctx, unit, sig)); err != nil {
			return launchd.Status{}, err
		}
		return m.await(ctx, unit, limit, func(s launchd.Status) bool { return s.PID != pid })
	}
	after, err := signal(syscall.SIGTERM, cmp.Or(status.ExitTimeout, launchd.MaxExitTimeout))
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return signal(syscall.SIGKILL, managerTimeout)
	}
	return after, err
}

func (m *manager) Inspect(ctx context.Context, unit string) (backend.State, error) {
	status, err := m.status(ctx, unit)
	phase := phaseOf(status)
	armed := status.Listening || status.Getenv(instance.EnvSchedule) != ""
	state := backend.State{Phase: phase, PID: status.PID, Listening: armed, Failed: status.Failed && phase == backend.Inactive, Exit: status.Exit}
	if status.SpawnFailed && status.PID == 0 {
		state.LaunchError = spawnFailure
	}
	return state, err
}

func phaseOf(status launchd.Status) backend.Phase {
	switch {
	case status.Stopping():
		return backend.Stopping
	case status.PID != 0:
		// The caller may learn of an exit before launchd does.
		if _, err := proc.Identify(status.PID); errors.Is(err, proc.ErrGone) {
			return backend.Stopping
		}
		return backend.Running
	case status.SpawnFailed: // it reads as scheduled, but will not be tried again
		return backend.Inactive
	case status.State == "spawn scheduled" || status.State == "spawning" || status.State == "xpcproxy":
		return backend.Starting
	}
	return backend.Inactive
}
