// Package backend is the interface to whatever runs a process: systemd, launchd,
// or nothing but a session of its own. It knows units and jobs, and nothing of
// instance locks, records or readiness.
package backend

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// Capabilities say what a backend does. Callers ask these, and never its name.
type Capabilities struct {
	// Units says that a service manager keeps a named unit for the process. It
	// holds the sockets, restarts the process, can be asked about it later, and
	// can install it. Without units, Create returns as soon as it has forked.
	Units bool
	// Limits says that memory and processor limits are enforced.
	Limits bool
	// TimeZones says that a schedule can follow a time zone other than the machine's.
	TimeZones bool
	// Journal says that the process's own output goes to the journal.
	Journal bool
	// LoadsAtStart says that installed files take effect only at the next start.
	LoadsAtStart bool
	// RestartsInTwoSteps says that Restart is a stop and then a start, so that a
	// caller inside the unit would not live to make the second.
	RestartsInTwoSteps bool
	// FixedStopTimeout says that a process cannot ask the manager for more time to stop.
	FixedStopTimeout bool
}

// Unit is a systemd service or a launchd job, with its sockets. The Name is
// empty for a backend without units.
type Unit struct{ Backend, Name string }

// Job is a daemon as a backend is asked to run it.
type Job struct {
	// Spec has its defaults written out. Its command, directory and
	// environment are not given to the manager: Argv launches them.
	Spec toolctl.Spec
	// Argv is what the manager runs, from "/": the keeper, or for a native
	// daemon its launcher. Argv[0] is absolute.
	Argv []string
	// Instance is the instance's state directory. The process gets it as
	// TOOLCTL_INSTANCE, beside TOOLCTL_MANAGER ("systemd:UNIT", "launchd:LABEL").
	Instance string
	// Log is the file for the process's output where there is no journal.
	Log string
	// TimeZone is that of the schedule, or "" for the machine's. If the Spec has a schedule, the job is
	// its timer: it is created and started lazily, and Argv is what the timer wakes.
	TimeZone string
	// CutShort says that an earlier Install may have left files that differ from
	// what the manager runs, although it has read them since.
	CutShort bool

	// A backend without units starts the process itself, from Launch and
	// Program, and passes on the Sockets of the process that it replaces.
	Launch  instance.Launch
	Program instance.Program
	Sockets sockets.Set
}

// Task is a process that runs once, and is forgotten when it ends.
type Task struct {
	// Name is unique, and made of letters, digits, '_' and '-'.
	Name        string
	Description string
	// Argv is run from "/" with no input or output. Argv[0] is absolute.
	Argv []string
	// Dir is a private directory for whatever the backend has to write.
	Dir string
}

// Phase is where a unit's process is in its life.
type Phase int

// The phases.
const (
	Inactive Phase = iota // no process, and none about to start
	Starting              // also while the manager waits to restart it
	Running
	Stopping
)

// State is what the manager knows of a unit. It is zero for an unknown one.
type State struct {
	Phase Phase
	// Listening says that the manager holds the unit's sockets, or that its timer is armed.
	Listening bool
	// Failed says that the last run failed, and has not been reset.
	Failed bool
	PID    int
	// Child is the process, even after its exit, if the caller is its parent.
	Child proc.ID
	// Exit says how the last run ended, such as "exited with status 3" or
	// "was killed by SIGKILL". It is empty if there was none.
	Exit string
	// LaunchError says why the manager could not run the process at its last try.
	LaunchError string
}

// Installation is an installed unit as found on disk.
type Installation struct {
	Unit string
	Path string
	// Instance is the state directory that the unit carries.
	Instance string
	// Ours is false for files that someone else manages, such as
	// home-manager's links into the Nix store. Those are never written.
	Ours bool
}

// Change is what an install wrote, or would write.
type Change struct {
	// Paths are the files that were created, changed or removed.
	Paths []string
	// Warnings are things for the user to know, each with its remedy.
	Warnings []string
	// Disarmed says that sockets were closed, for the next start to arm.
	Disarmed bool
	// Undo puts back the earlier files, enablement and listening sockets, or
	// their absence. It is nil after a dry run.
	Undo func(context.Context) error
}

// End stops a daemon's process the supervisor's way, and returns once it is
// gone. A manager that cannot wait out a Spec's StopTimeout calls it first.
type End func(context.Context) error

// Manager is a connection to a backend. A unit is a systemd service's
// full name or a launchd label; its sockets go with it. Every call is bounded
// by its context, and can be repeated without harm.
type Manager interface {
	// Reaches reports whether a process of the manager would find these paths as
	// the caller does.
	Reaches(paths ...string) bool

	// Transient returns the unit name for a spawn with the given unique suffix.
	Transient(spec toolctl.Spec, suffix string) string
	// Shape is equal for two jobs if a transient unit made for one can be
	// restarted in place as the other.
	Shape(job Job) (string, error)
	// Create makes a transient unit and then acts as Start does.
	Create(ctx context.Context, unit string, job Job, lazy bool) error
	// Start arms an existing unit's sockets and, unless lazy, starts its
	// process, whatever failed before. It returns when the manager calls the
	// start done or failed: at readiness for systemd, at the fork for launchd.
	// After a failure, Inspect still knows the Exit.
	Start(ctx context.Context, unit string, lazy bool) error
	// Restart replaces the process behind its sockets, and returns as Start does.
	// What Install changed takes effect.
	Restart(ctx context.Context, unit string, end End) error
	// Halt ends the process and any pending restart, and leaves the sockets armed.
	Halt(ctx context.Context, unit string, end End) error
	// Stop closes the sockets and ends the process. Nothing is left of a
	// transient unit, nor of any unit's Unix socket files.
	Stop(ctx context.Context, unit string, end End) error
	Inspect(ctx context.Context, unit string) (State, error)
	// Orphans returns the transient units that carry a state directory, but for
	// the known one.
	Orphans(ctx context.Context, spec toolctl.Spec, dir, known string) ([]string, error)

	// Install writes and enables what differs from the job's files. It starts
	// nothing and leaves a running process alone. If it fails, it has undone
	// its own work.
	Install(ctx context.Context, job Job, dryRun bool) (Change, error)
	// Uninstall disables and removes a stopped daemon's files, and returns
	// their paths.
	Uninstall(ctx context.Context, spec toolctl.Spec) ([]string, error)

	// Run starts a task, and returns its unit and its pid, which is zero if
	// the task has already ended.
	Run(ctx context.Context, task Task) (unit string, pid int, err error)

	Close() error
}

// LimitChecker is a Manager that has the Limits capability on some machines only.
type LimitChecker interface {
	// Unenforced returns a warning, with its remedy, for each limit that it would ignore.
	Unenforced(toolctl.Limits) []string
}

// ErrSilent marks a manager that exists but has failed to answer, so that its
// units may still be there.
var ErrSilent = errors.New("the service manager did not answer")

// ErrNotUndone marks an Install that has failed and left part of its change.
var ErrNotUndone = errors.New("what was there before could not be put back")

// Undone returns an Install's failure, given the outcome of its undo.
func Undone(failure, undo error) error {
	if undo == nil {
		return failure
	}
	return fmt.Errorf("%w; and %w: %w", failure, ErrNotUndone, undo)
}

// ExplainWrite adds the remedy to a failure to write an installed file.
func ExplainWrite(err error, path string) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w; make sure that %s is writable and its disk has room", err, text.Shell(filepath.Dir(path)))
}
