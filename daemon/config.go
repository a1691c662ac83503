package daemon

import (
	"context"
	"log/slog"
	"time"

	"github.com/toolctl-dev/toolctl"
)

// Config describes a daemon. Only Spec is required.
//
// Start, AfterReady, Reload and Health get a context that ends when the daemon
// begins to stop.
type Config struct {
	// Spec is the one that its clients use. If a client or a manager has
	// launched this process, their settings count; Version, Contract and
	// Key.Value always describe this program.
	Spec toolctl.Spec
	// Lifetime says when the daemon ends by itself.
	Lifetime Lifetime

	// Start opens state, registers handlers and starts goroutines. The daemon
	// is ready when it returns nil.
	Start func(context.Context, *Daemon) error
	// AfterReady does work that clients need not wait for, or the daemon's main
	// loop. The daemon is not idle while it runs. An error ends the daemon.
	AfterReady func(context.Context, *Daemon) error
	// Reload runs on the Spec's ReloadSignal. An error is logged, and goes to
	// the client that asked for the reload. The daemon keeps running.
	Reload func(context.Context) error
	// Health is checked as the Spec's Health says, and before each WATCHDOG=1.
	Health func(context.Context) error

	// StateDir holds the state of every application. Empty selects
	// $TOOLCTL_STATE_DIR, $XDG_STATE_HOME or ~/.local/state.
	StateDir string
	// Logger gets warnings and the error of a failure. Nil discards them. Clients
	// learn of a failure either way.
	Logger *slog.Logger
}

// Lifetime says when a daemon ends by itself: as soon as one of its fields
// says so. With the zero Lifetime it lives as long as its Spec allows, which is
// forever unless that has Idle or Project.
type Lifetime struct {
	// Idle ends it after this long with no connection and no [Daemon.Hold].
	// Zero selects the Spec's Idle. Prefer that one for a daemon with Sockets: it
	// is refused where no service manager would hold them after the exit.
	Idle time.Duration
	// Busy is asked before an idle exit, and puts it off by returning true.
	Busy func() bool
	// PID ends it when that process exits.
	PID int
	// Dir ends it when that directory is deleted.
	Dir string
}

// Cause is why Main has returned.
type Cause string

// The causes.
const (
	AlreadyRunning Cause = "already running" // another process holds the instance lock
	Stopped        Cause = "stopped"         // by a client, a signal or the context
	Idle           Cause = "idle"
	Unbound        Cause = "unbound" // its process or directory is gone
	Failed         Cause = "failed"
)

// Exit says how a daemon has ended.
type Exit struct {
	Cause Cause
	// Err is set if the Cause is Failed.
	Err error

	code int
}

// Code returns the status to exit with. It tells a service manager whether to
// start the daemon again, so pass it to [os.Exit] unchanged.
func (e Exit) Code() int { return e.code }

func (e Exit) String() string {
	if e.Err != nil {
		return string(e.Cause) + ": " + e.Err.Error()
	}
	return string(e.Cause)
}
