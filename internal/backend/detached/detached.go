// Package detached runs a process in a session of its own, with no service manager.
package detached

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Connect returns the backend, which knows only the process that it started last.
func Connect(context.Context) (backend.Manager, error) { return &manager{}, nil }

type manager struct{ child *proc.Child }

// Create runs the keeper, or a native daemon. A keeper reads from its launch
// whether it is lazy.
func (m *manager) Create(_ context.Context, _ string, job backend.Job, _ bool) error {
	m.child = nil
	argv, dir, env := []string{job.Launch.Keeper, "run", job.Spec.Name}, "/", job.Launch.Base
	if job.Spec.Native {
		argv, dir, env = job.Program.Argv, job.Spec.Dir, job.Program.Env
		_ = logfile.Trim(job.Log, job.Spec.Log)
		_ = logfile.Mark(job.Log, job.Launch.Attempt) // a full disk must not keep the daemon down
	}
	log, err := files.OpenFile(job.Log, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	markers := map[string]string{instance.EnvInstance: job.Instance, instance.EnvSpawn: job.Launch.Attempt}
	if job.Spec.Scheduled() { // with no timer, a process has to stay and wait
		argv = append(slices.Clone(job.Argv), "--resident")
		markers = map[string]string{instance.EnvInstance: job.Instance, instance.EnvSchedule: job.Spec.Task.Schedule, instance.EnvTimeZone: job.TimeZone}
	}
	if len(job.Sockets) > 0 {
		markers[instance.EnvSockets] = strings.Join(job.Sockets.Names(), ":")
	}
	m.child, err = proc.Start(proc.Command{
		Path: argv[0], Args: argv, Dir: dir, Env: instance.Environ(job.Launch.Nix, env, markers),
		Files: append([]*os.File{nil, log, log}, job.Sockets.Files()...), Session: true,
	})
	return err
}

func (m *manager) Run(_ context.Context, task backend.Task) (unit string, pid int, err error) {
	if m.child, err = proc.Start(proc.Command{Path: task.Argv[0], Args: task.Argv, Dir: "/", Session: true}); err != nil {
		return "", 0, err
	}
	return "", m.child.ID.PID, nil
}

func (m *manager) Inspect(context.Context, string) (backend.State, error) {
	switch {
	case m.child == nil:
		return backend.State{}, nil
	case m.child.ID.Alive():
		return backend.State{Phase: backend.Running, PID: m.child.ID.PID, Child: m.child.ID}, nil
	}
	exit := m.child.Exit()
	return backend.State{Failed: !exit.Success(), Exit: exit.String(), Child: m.child.ID}, nil
}

func (*manager) Halt(ctx context.Context, _ string, end backend.End) error { return end(ctx) }
func (*manager) Stop(ctx context.Context, _ string, end backend.End) error { return end(ctx) }
func (*manager) Reaches(...string) bool                                    { return true }
func (*manager) Close() error                                              { return nil }

// The rest is about units, of which there are none.

func (*manager) Transient(toolctl.Spec, string) string              { return "" }
func (*manager) Shape(backend.Job) (string, error)                  { return "", nil }
func (*manager) Start(context.Context, string, bool) error          { return errors.ErrUnsupported }
func (*manager) Restart(context.Context, string, backend.End) error { return errors.ErrUnsupported }

func (*manager) Orphans(context.Context, toolctl.Spec, string, string) ([]string, error) {
	return nil, nil
}

func (*manager) Install(context.Context, backend.Job, bool) (backend.Change, error) {
	return backend.Change{}, errors.ErrUnsupported
}

func (*manager) Uninstall(context.Context, toolctl.Spec) ([]string, error) {
	return nil, errors.ErrUnsupported
}
