// Package systemd runs daemons as systemd user units.
package systemd

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"maps"
	"strings"
	"sync"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd/sdunit"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/units"
)

// systemdManager never calls an End: systemd waits out any StopTimeout itself.
type systemdManager struct {
	manager *sdunit.Manager

	mu sync.Mutex
	// failures holds failed starts by unit. The manager forgets one when its
	// retries are called off.
	failures map[string]systemdFailure
}

type systemdFailure struct {
	exit string
	run  uint64
}

// Connect connects to the user's manager.
func Connect(ctx context.Context) (backend.Manager, error) { return newSystemd(sdunit.Connect(ctx)) }

// ConnectUsual is Systemd for a caller whose XDG_RUNTIME_DIR leads elsewhere.
func ConnectUsual(ctx context.Context) (backend.Manager, error) {
	return newSystemd(sdunit.ConnectUsual(ctx))
}

func newSystemd(manager *sdunit.Manager, err error) (backend.Manager, error) {
	if err != nil {
		return nil, err
	}
	return &systemdManager{manager: manager, failures: map[string]systemdFailure{}}, nil
}

// Files returns the files that an install of the job writes.
func Files(job backend.Job) ([]units.File, error) { return units.Render(systemdService(job)) }

func systemdService(job backend.Job) units.Service {
	return units.Service{Spec: job.Spec, Argv: job.Argv, Env: map[string]string{instance.EnvInstance: job.Instance}}
}

func (s *systemdManager) Close() error { return s.manager.Close() }

func (s *systemdManager) Reaches(paths ...string) bool { return s.manager.Sees(paths...) }

func (s *systemdManager) Transient(spec toolctl.Spec, suffix string) string {
	return strings.TrimSuffix(units.Name(spec), ".service") + "-" + suffix + ".service"
}

func (s *systemdManager) Shape(job backend.Job) (string, error) {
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
		sum.Write(file.Content)
	}
	return hex.EncodeToString(sum.Sum(nil)[:16]), nil
}

func (s *systemdManager) Create(ctx context.Context, unit string, job backend.Job, lazy bool) error {
	return s.note(ctx, unit, s.manager.Create(ctx, unit, sdunit.Service(systemdService(job)), lazy))
}

func (s *systemdManager) Start(ctx context.Context, unit string, lazy bool) error {
	if lazy {
		return s.note(ctx, unit, s.manager.Arm(ctx, unit))
	}
	return s.note(ctx, unit, s.manager.Start(ctx, unit))
}

func (s *systemdManager) Restart(ctx context.Context, unit string, _ backend.End) error {
	return s.note(ctx, unit, s.manager.Restart(ctx, unit))
}

func (s *systemdManager) Halt(ctx context.Context, unit string, _ backend.End) error {
	return s.manager.Halt(ctx, unit)
}

func (s *systemdManager) Stop(ctx context.Context, unit string, _ backend.End) error {
	return s.note(ctx, unit, s.manager.Stop(ctx, unit))
}

// note keeps an operation's outcome for Inspect, and returns it.
func (s *systemdManager) note(ctx context.Context, unit string, outcome error) error {
	var failure systemdFailure
	if job, ok := errors.AsType[*sdunit.JobError](outcome); ok && job.Unit == unit && job.Result == "failed" {
		status, _ := s.manager.Status(ctx, unit) // without it, the failure is kept until any run is seen
		failure = systemdFailure{job.Exit, status.Run}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.failures, unit)
	if failure.exit != "" {
		s.failures[unit] = failure
	}
	return outcome
}

func (s *systemdManager) Inspect(ctx context.Context, unit string) (backend.State, error) {
	status, err := s.manager.Status(ctx, unit)
	if err != nil {
		return backend.State{}, err
	}
	state := backend.State{
		Listening: status.Listening(),
		Failed:    status.Active == "failed",
		PID:       status.PID,
		Exit:      status.Exit,
	}
	switch status.Active {
	case "inactive", "failed":
	case "activating":
		state.Phase = backend.Starting
	case "deactivating":
		state.Phase = backend.Stopping
	default:
		state.Phase = backend.Running
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if failure, ok := s.failures[unit]; ok && state.Phase == backend.Inactive && (status.Run == 0 || status.Run == failure.run) {
		state.Failed, state.Exit = true, failure.exit
	} else if ok {
		state.Exit = cmp.Or(state.Exit, failure.exit)
	}
	return state, nil
}

func (s *systemdManager) Run(ctx context.Context, task backend.Task) (string, int, error) {
	unit := task.Name + ".service"
	pid, err := s.manager.Run(ctx, unit, task.Description, task.Argv)
	return unit, pid, err
}

func (s *systemdManager) Orphans(ctx context.Context, spec toolctl.Spec, dir, known string) ([]string, error) {
	names, err := s.manager.List(ctx, s.Transient(spec, "*"))
	if err != nil {
		return nil, err
	}
	var orphans []string
	for _, name := range names {
		if name == known || strings.Contains(name, "@") { // someone else's template
			continue
		}
		status, err := s.manager.Status(ctx, name)
		if err != nil {
			return nil, err
		}
		// Another daemon's name may start with this one's.
		if status.Transient && status.Variable(instance.EnvInstance) == dir {
			orphans = append(orphans, name)
		}
	}
	return orphans, nil
}
