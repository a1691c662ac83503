// Package supervisor runs inside a daemon's clients. It connects to the daemon,
// and starts, restarts or stops it as needed:
//
//   - Any number of concurrent starts leave one daemon, and return once it serves.
//   - Operations on one daemon take turns, across processes too.
//   - A daemon is restarted only if that gains something, and only once the
//     replacement is known to be launchable.
//   - Stop returns once the daemon and its children are gone.
//   - No process is signalled on the strength of a pid alone.
//   - Reading starts nothing.
//
// A start that finds a fresh daemon runs no subprocess and asks no service manager.
package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Options are all optional.
type Options struct {
	// StateDir holds the state of every application. Empty selects
	// $TOOLCTL_STATE_DIR, the one that an installed daemon was given,
	// $XDG_STATE_HOME or ~/.local/state.
	StateDir string
	// Backend runs a daemon that has to be spawned.
	Backend spawn.Backend
	// Keeper is the toolctl program, which hosts a daemon that is not native.
	// Empty selects the one that did so last, or else the one in PATH.
	Keeper string
	// Manifest is the file that declares the Spec, if one does. Installed units
	// read it again at each start.
	Manifest string

	// Capture runs before each restart of a native daemon that answers, and what
	// it returns runs once the new one is ready. If Capture fails, the old daemon
	// is left alone. The old daemon may have any contract.
	Capture func(ctx context.Context, old *Conn) (Reattach, error)

	// Progress is told what an operation waits for, such as "waiting for it to stop".
	Progress func(waitingFor string)
	// Logger gets warnings. Nil discards them.
	Logger *slog.Logger
}

// Reattach gives a new daemon what was captured from the old. Nil does nothing.
type Reattach func(ctx context.Context, fresh *Conn) error

// Supervisor looks after one instance of a daemon. It holds nothing open between
// calls, and is safe for concurrent use.
type Supervisor struct {
	spec   toolctl.Spec
	opts   Options
	dir    instance.Dir
	wanted string // the backend that was asked for
	limits timeouts
	// needed says that another daemon's operation has its turn and waits for this one.
	needed bool
	// flight lets one of this process's callers at a time wait for the turn.
	flight chan struct{}
	// answered spares a caller that connects often the reading of the record.
	answered atomic.Pointer[instance.Record]
}

// New returns the Supervisor of spec's instance. It writes nothing.
func New(spec toolctl.Spec, opts Options) (*Supervisor, error) {
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	base, err := instance.Base(opts.StateDir)
	if err != nil {
		return nil, err
	}
	dir := instance.For(base, spec)
	if opts.StateDir == "" && os.Getenv(instance.EnvStateDir) == "" {
		if found, ok := findInstalled(spec); ok && filepath.IsAbs(found.Instance) {
			dir = instance.Dir(found.Instance)
		}
	}
	return newAt(dir, spec, opts)
}

func newAt(dir instance.Dir, spec toolctl.Spec, opts Options) (_ *Supervisor, err error) {
	s := &Supervisor{spec: spec.WithDefaults(), opts: opts, dir: dir, flight: make(chan struct{}, 1)}
	s.opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if s.wanted, err = registry.Wanted(string(opts.Backend)); err != nil {
		return nil, err
	}
	if s.limits, err = readTimeouts(s.spec); err != nil {
		return nil, err
	}
	return s, nil
}

// Spec returns the daemon's Spec, with its defaults written out.
func (s *Supervisor) Spec() toolctl.Spec { return s.spec }

// Manifest returns the file that declares the daemon, or "".
func (s *Supervisor) Manifest() string { return s.opts.Manifest }

// Dir returns the instance's state directory.
func (s *Supervisor) Dir() string { return string(s.dir) }

// DataDir returns the directory that a native daemon keeps its own files in, for
// commands that read them while it is stopped. It may not exist yet.
func (s *Supervisor) DataDir() string { return s.dir.Data() }

// WorkerDir returns the directory in which a native daemon registers its workers.
func (s *Supervisor) WorkerDir() string { return s.dir.Workers() }

func (s *Supervisor) progress(format string, args ...any) {
	if s.opts.Progress != nil {
		s.opts.Progress(fmt.Sprintf(format, args...))
	}
}

// Self returns the path of the running program, for a Spec whose daemon is the
// client's own binary. Unlike [os.Executable] it keeps the links through which
// the program was found, so that it still leads there after an upgrade.
func Self() (string, error) {
	exe, err := os.Executable()
	if err != nil {
		return "", err
	}
	named, err := exec.LookPath(os.Args[0])
	if err == nil || errors.Is(err, exec.ErrDot) {
		named, err = filepath.Abs(named)
	}
	if err != nil {
		return exe, nil
	}
	a, errA := os.Stat(named)
	b, errB := os.Stat(exe)
	if errA == nil && (errB != nil || os.SameFile(a, b)) {
		return named, nil
	}
	return exe, nil
}

// installation is an installed unit or agent.
type installation struct {
	backend.Installation
	backend string
}

func findInstalled(spec toolctl.Spec) (installation, bool) {
	if found, ok := systemd.Installed(spec); ok {
		return installation{found, instance.Systemd}, true
	}
	found, ok := launchd.Installed(spec)
	return installation{found, instance.Launchd}, ok
}

// installed finds the unit of this instance, as opposed to one of the same name
// that was given another state directory.
func (s *Supervisor) installed() (installation, bool) {
	found, ok := findInstalled(s.spec)
	if !ok || found.Instance == "" || found.Instance == string(s.dir) {
		return found, ok
	}
	return found, instance.Dir(found.Instance).Anchor() == s.dir.Anchor()
}

// timeouts are those that a Spec does not have.
type timeouts struct {
	handshake time.Duration // for an answer from a daemon
	turn      time.Duration // for other operations to finish
	kill      time.Duration // for a killed process to exit
	manager   time.Duration // for a service manager to do what involves no daemon
}

func readTimeouts(spec toolctl.Spec) (timeouts, error) {
	var errs []error
	read := func(name string, otherwise time.Duration) time.Duration {
		text := os.Getenv(name)
		if text == "" {
			return otherwise
		}
		d, err := time.ParseDuration(text)
		if err != nil || d <= 0 {
			errs = append(errs, fmt.Errorf("%s is %q, which is not a time; write one such as 5s", name, text))
		}
		return d
	}
	t := timeouts{
		handshake: read("TOOLCTL_HANDSHAKE_TIMEOUT", 2*time.Second),
		turn:      read("TOOLCTL_LOCK_TIMEOUT", spec.StopTimeout+spec.StartTimeout+30*time.Second),
		kill:      read("TOOLCTL_KILL_TIMEOUT", 5*time.Second),
		manager:   read("TOOLCTL_MANAGER_TIMEOUT", 30*time.Second),
	}
	return t, errors.Join(errs...)
}
