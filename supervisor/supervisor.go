// Package supervisor runs inside a daemon's clients. It connects to the daemon,
// and starts, restarts or stops it as needed:
//
//   - Any number of concurrent starts leave one daemon, and return once it serves.
//   - Operations on one daemon run one at a time, across processes too.
//   - A daemon is restarted only if that gains something, and only once the
//     replacement is known to be launchable.
//   - Stop returns once the daemon and its children are gone.
//   - No process is signalled because of its pid alone.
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
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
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
	// Needs are the Supervisors of the Spec's Needs. A start then starts those
	// first, or restarts them if they are stale, and runs the tasks that are due.
	// Any other need is started as it last was, and only before a launch.
	Needs []*Supervisor
	// AsNeed is told of each start that was made for one that needs this daemon or task.
	AsNeed func(Result)

	// Capture runs before each restart of a native daemon that answers, and what
	// it returns runs once the new one is ready. If Capture fails, the old daemon
	// is left alone. The old daemon may have any contract.
	Capture func(ctx context.Context, old *Conn) (Reattach, error)

	// Timeouts bound the waits that the Spec does not.
	Timeouts Timeouts

	// Progress is told what an operation waits for, such as "waiting for it to stop".
	Progress func(waitingFor string)
	// Logger gets warnings. Nil discards them.
	Logger *slog.Logger
}

// Timeouts are a client's own. Zero selects the variable TOOLCTL_HANDSHAKE_TIMEOUT,
// TOOLCTL_LOCK_TIMEOUT, TOOLCTL_KILL_TIMEOUT or TOOLCTL_MANAGER_TIMEOUT, or else the default.
type Timeouts struct {
	// Handshake is for a daemon to answer, before it counts as unresponsive. The default is two seconds.
	Handshake time.Duration
	// Lock is for other operations on the daemon to finish. The default is the
	// Spec's StartTimeout and StopTimeout, and 30 seconds.
	Lock time.Duration
	// Kill is for a killed process to exit. The default is five seconds.
	Kill time.Duration
	// Manager is for systemd or launchd to answer. The default is 30 seconds.
	Manager time.Duration
}

// Reattach gives a new daemon what was captured from the old. Nil does nothing.
type Reattach func(ctx context.Context, fresh *Conn) error

// Supervisor manages one instance of a daemon. It holds nothing open between
// calls, and is safe for concurrent use.
type Supervisor struct {
	spec   toolctl.Spec
	opts   Options
	dir    instance.Dir
	in     *observe.Instance
	daemon *execute.Daemon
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
	spec = instance.WithProjectPaths(base, spec)
	dir := instance.For(base, spec)
	if opts.StateDir == "" && os.Getenv(instance.EnvStateDir) == "" {
		if found, ok := observe.FindInstalled(spec); ok && filepath.IsAbs(found.Instance) {
			dir = instance.Dir(found.Instance)
		}
	}
	return newAt(dir, spec, opts, nil)
}

func newAt(dir instance.Dir, spec toolctl.Spec, opts Options, storedNeeds instance.Needs) (*Supervisor, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	wanted, err := registry.Wanted(string(opts.Backend))
	if err != nil {
		return nil, err
	}
	in, err := observe.New(dir, spec, observe.Timeouts(opts.Timeouts))
	if err != nil {
		return nil, err
	}
	s := &Supervisor{spec: in.Spec, opts: opts, dir: dir, in: in}
	var needs []*execute.Daemon
	for _, need := range opts.Needs {
		if !slices.Contains(spec.Needs, toolctl.Need{Name: need.spec.Name, Project: need.spec.Project}) || need.spec.App != spec.App {
			return nil, fmt.Errorf("%s is in Options.Needs and not in the Needs of %s; add it to the Spec, and give both the same App", need.spec.Name, spec.Name)
		}
		needs = append(needs, need.daemon)
	}
	s.daemon = execute.New(in, execute.Options{
		Backend: wanted, Keeper: opts.Keeper, Manifest: opts.Manifest,
		Capture: s.capture, Needs: needs, Find: s.find, StoredNeeds: storedNeeds, Reached: s.reached,
		Progress: opts.Progress, Logger: opts.Logger,
	})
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
