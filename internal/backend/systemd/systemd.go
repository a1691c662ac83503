// Package systemd runs daemons as systemd user units.
package systemd

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"sync"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/units"
)

// manager never calls a backend.End: systemd waits out any StopTimeout itself.
type manager struct {
	units   *units.Manager
	release func()
	// failures holds each unit's failedStart. systemd forgets a
	// failure when the retries are canceled.
	failures sync.Map
}

type failedStart struct {
	*units.JobError
	// lastExit is the unit's Exit once it was halted, which may be that of a retry.
	lastExit string
}

// Connect connects to the user's manager.
func Connect(ctx context.Context) (backend.Manager, error) {
	return newManager(share(ctx, os.Getenv("XDG_RUNTIME_DIR"), func() (*units.Manager, error) { return units.Connect(ctx) }))
}

// ConnectUsual is Connect in /run/user/UID, whatever XDG_RUNTIME_DIR says.
func ConnectUsual(ctx context.Context) (backend.Manager, error) {
	dir := fmt.Sprint("/run/user/", os.Geteuid())
	return newManager(share(ctx, dir, func() (*units.Manager, error) { return units.ConnectAt(ctx, dir) }))
}

func newManager(connection *units.Manager, release func(), err error) (backend.Manager, error) {
	if err != nil {
		return nil, err
	}
	return &manager{units: connection, release: release}, nil
}

// SessionEnv returns the variables that the user manager would give a unit now.
func SessionEnv(ctx context.Context, unit string, _ []string) []string {
	if os.Getenv("MANAGERPID") == "" { // it is a unit of the system manager
		return nil
	}
	connection, err := units.Connect(ctx)
	if err != nil {
		return nil
	}
	defer connection.Close()
	env, _ := connection.Environment(ctx, unit) // the caller has the values of its own launch
	return append(env.Manager, env.Unit...)
}

func (m *manager) Close() error {
	m.release()
	return nil
}

func (m *manager) Transient(spec toolctl.Spec, suffix string) string {
	return strings.TrimSuffix(units.Name(spec), ".service") + "-" + suffix + ".service"
}

func (m *manager) Shape(job backend.Job) (string, error) {
	// None of these is worth closing the sockets for.
	job.Spec.Description, job.Spec.Needs, job.Spec.Autostart = "", nil, ""
	job.Spec.Systemd = maps.Clone(job.Spec.Systemd)
	delete(job.Spec.Systemd, "Install")
	rendered, err := Files(job)
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	for _, file := range rendered {
		sum.Write(Required(file.Content))
	}
	return hex.EncodeToString(sum.Sum(nil)[:16]), nil
}

func (m *manager) Create(ctx context.Context, unit string, job backend.Job, lazy bool) error {
	if lazy {
		return m.note(ctx, unit, m.units.ArmTransient(ctx, unit, service(job)))
	}
	return m.note(ctx, unit, m.units.StartTransient(ctx, unit, service(job)))
}

func (m *manager) Start(ctx context.Context, unit string, lazy bool) error {
	if lazy {
		return m.note(ctx, unit, m.units.Arm(ctx, unit))
	}
	return m.note(ctx, unit, m.units.Start(ctx, unit))
}

func (m *manager) Restart(ctx context.Context, unit string, _ backend.End) error {
	return m.note(ctx, unit, m.units.Restart(ctx, unit))
}

func (m *manager) Halt(ctx context.Context, unit string, _ backend.End) error {
	return m.units.Halt(ctx, unit)
}

func (m *manager) Stop(ctx context.Context, unit string, _ backend.End) error {
	return m.note(ctx, unit, m.units.Stop(ctx, unit))
}

// note keeps an operation's outcome for Inspect, and returns it.
func (m *manager) note(ctx context.Context, unit string, outcome error) error {
	m.failures.Delete(unit)
	if job, ok := errors.AsType[*units.JobError](outcome); ok && job.Unit == unit && job.Result == "failed" && job.Exit+job.LaunchError != "" {
		status, _ := m.units.Status(ctx, unit) // without it, the failure is kept until any run is seen
		m.failures.Store(unit, failedStart{job, status.Exit})
	}
	return outcome
}

func (m *manager) Inspect(ctx context.Context, unit string) (backend.State, error) {
	status, err := m.units.Status(ctx, unit)
	if err != nil {
		return backend.State{}, err
	}
	state := backend.State{Listening: status.Listening, Failed: status.Active == "failed", PID: status.PID, Exit: status.Exit, LaunchError: status.LaunchError}
	switch status.Active {
	case "inactive", "failed":
	case "activating":
		state.Phase = backend.Starting
	case "deactivating":
		state.Phase = backend.Stopping
	default:
		state.Phase = backend.Running
	}
	if noted, ok := m.failures.Load(unit); ok {
		failure := noted.(failedStart)
		if state.Phase == backend.Inactive && (state.Exit == "" || state.Exit == failure.lastExit) { // or else it has run since
			state.Failed, state.Exit, state.LaunchError = true, failure.Exit, failure.LaunchError
		}
		state.Exit = cmp.Or(state.Exit, failure.Exit)
	}
	return state, nil
}

func (m *manager) Run(ctx context.Context, task backend.Task) (string, int, error) {
	unit := task.Name + ".service"
	pid, err := m.units.Run(ctx, unit, task.Description, task.Argv)
	return unit, pid, err
}

func (m *manager) Orphans(ctx context.Context, spec toolctl.Spec, dir, known string) ([]string, error) {
	names, err := m.units.List(ctx, m.Transient(spec, "*"))
	if err != nil {
		return nil, err
	}
	var orphans []string
	for _, name := range names {
		if name == known || strings.Contains(name, "@") { // someone else's template
			continue
		}
		status, err := m.units.Status(ctx, name)
		if err != nil {
			return nil, err
		}
		// Another daemon's name may start with this one's.
		if status.Transient && status.Instance == dir {
			orphans = append(orphans, name)
		}
	}
	return orphans, nil
}
