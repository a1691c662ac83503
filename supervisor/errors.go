package supervisor

import (
	"errors"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
)

var (
	// ErrNotRunning is returned by calls that need a daemon and start none.
	ErrNotRunning = errors.New("daemon is not running")
	// ErrPortUnknown says that a daemon has yet to pick its port.
	ErrPortUnknown = errors.New("the port is not known yet")
	// ErrInterrupted says that a request may or may not have been run.
	ErrInterrupted = observe.ErrInterrupted
	// ErrUnresponsive says that the daemon's process lives but does not answer.
	// [Supervisor.Restart] replaces it.
	ErrUnresponsive = observe.ErrUnresponsive
)

// StartError says that a daemon was launched and did not become ready.
type StartError struct {
	// Reason is a sentence, such as "it exited with status 3 before it was ready".
	Reason string
	// Log is the end of the output of this attempt alone.
	Log []string
	// Name is that of the daemon or task that failed, which may be a need.
	Name string
}

func (e *StartError) Error() string { return (*execute.StartError)(e).Error() }

// SkewError says that the running daemon cannot serve this client's contract,
// and was not replaced.
type SkewError struct {
	Client, Daemon               toolctl.Contract
	ClientVersion, DaemonVersion string
}

func (e *SkewError) Error() string { return (*execute.SkewError)(e).Error() }

// BusyError says that another operation was still under way at the deadline.
type BusyError struct {
	ID     string
	PID    int
	Host   string
	Reason string // what it is doing, such as "restart"
	Since  time.Time
	// Wedged says that it has stopped renewing its lease.
	Wedged bool
}

func (e *BusyError) Error() string { return (*execute.BusyError)(e).Error() }

// ClaimError says that a process was killed and has not been seen to exit, as
// when it hangs in the kernel. Nothing replaces it meanwhile. The first start
// after it is gone succeeds.
type ClaimError struct {
	PID          int
	Socket, Lock string
	// Timeout is how long it was given before the kill, and Grace after it.
	Timeout, Grace time.Duration
}

func (e *ClaimError) Error() string { return (*execute.ClaimError)(e).Error() }

// CallError is an error that the daemon's handler returned, or the daemon's
// refusal of a request that it has no handler for.
type CallError struct {
	Method  string
	Message string
	// Code says which it is. A later daemon may send one that is not listed here.
	Code CallCode
}

// CallCode is the kind of a [CallError].
type CallCode string

// The kinds. Only with CallFailed has the handler run.
const (
	CallFailed        CallCode = "failed"       // the handler has returned an error
	CallUnknownMethod CallCode = "unknown"      // the daemon has no such handler, as an older one may not
	CallBadRequest    CallCode = "bad-request"  // the request does not fit the handler's type
	CallIncompatible  CallCode = "incompatible" // the daemon does not serve this client's contract
)

func (e *CallError) Error() string { return e.Message }

// public gives an error of package execute this package's types.
func public(err error) error {
	switch e := err.(type) { //nolint:errorlint // wrapped ones are found by As
	case *execute.StartError:
		return (*StartError)(e)
	case *execute.SkewError:
		return (*SkewError)(e)
	case *execute.BusyError:
		return (*BusyError)(e)
	case *execute.ClaimError:
		return (*ClaimError)(e)
	}
	if inner, ok := errors.AsType[execute.Error](err); ok {
		return wrapped{err, public(inner)}
	}
	return err
}

// wrapped has the text of an error, and also matches the public form of one inside it.
type wrapped struct {
	error
	inner error
}

func (w wrapped) Unwrap() []error { return []error{w.inner, w.error} }
