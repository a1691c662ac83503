package supervisor

import (
	"errors"

	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
)

var (
	// ErrNotRunning is returned by calls that need a daemon and start none.
	ErrNotRunning = errors.New("daemon is not running")
	// ErrInterrupted says that a request may or may not have been run.
	ErrInterrupted = observe.ErrInterrupted
	// ErrUnresponsive says that the daemon's process lives but does not answer.
	// [Supervisor.Restart] replaces it.
	ErrUnresponsive = observe.ErrUnresponsive
)

// StartError says that a daemon was launched and did not become ready. Its Reason
// is a sentence, and its Log holds the last lines that this attempt printed.
type StartError = execute.StartError

// SkewError says that the running daemon cannot serve this client, and was not
// replaced. It has the contracts (Client, Daemon) and the versions
// (ClientVersion, DaemonVersion) of both.
type SkewError = execute.SkewError

// BusyError says that another operation was still under way at the deadline. It
// has that operation's ID, PID, Host, Reason (such as "restart") and the time
// Since it began. Wedged says that it has stopped renewing its lease.
type BusyError = execute.BusyError

// ClaimError says that the process PID was killed after Timeout, and had not
// exited Grace later, as when it hangs in the kernel. Socket and Lock are its
// files. Nothing replaces it meanwhile; the first start after it is gone succeeds.
type ClaimError = execute.ClaimError

// CallError is an error that the daemon's handler returned, or the daemon's
// refusal of a request that it has no handler for.
type CallError struct {
	Method  string
	Message string
}

func (e *CallError) Error() string { return e.Message }
