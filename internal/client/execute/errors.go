package execute

import (
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Error is one of the errors that package supervisor exports.
type Error interface {
	error
	exported()
}

func (*StartError) exported() {}
func (*SkewError) exported()  {}
func (*BusyError) exported()  {}
func (*ClaimError) exported() {}

// StartError is described by the type of that name in package supervisor.
type StartError struct {
	Reason string
	Log    []string
	Name   string
}

func (e *StartError) Error() string { return e.Reason }

// SkewError is described by the type of that name in package supervisor.
type SkewError struct {
	Client, Daemon               toolctl.Contract
	ClientVersion, DaemonVersion string
}

func (e *SkewError) Error() string {
	version := func(v string) string {
		if v == "" {
			return ""
		}
		return " (version " + v + ")"
	}
	return fmt.Sprintf("the daemon speaks contract %s%s and this client needs %s%s; restart the daemon, or use a client that matches it",
		e.Daemon, version(e.DaemonVersion), e.Client, version(e.ClientVersion))
}

// BusyError is described by the type of that name in package supervisor.
type BusyError struct {
	ID     string
	PID    int
	Host   string
	Reason string // what it is doing, such as "restart"
	Since  time.Time
	Wedged bool
}

func (e *BusyError) Error() string {
	if e.PID == 0 {
		return "other operations kept it busy until the deadline; try again"
	}
	advice := "it is still at work, so try again"
	if e.Wedged {
		advice = "it has stopped renewing its lease, so resume or end that process"
	}
	return fmt.Sprintf("the %s by process %d on %s (operation %s) has been under way for %s; %s",
		e.Reason, e.PID, e.Host, e.ID, time.Since(e.Since).Round(time.Second), advice)
}

// ClaimError is described by the type of that name in package supervisor.
type ClaimError struct {
	PID            int
	Socket, Lock   string
	Timeout, Grace time.Duration
}

func (e *ClaimError) Error() string {
	return fmt.Sprintf("process %d was killed after %s and had not exited %s later (lock %s, socket %s); nothing replaces it while it lives, so look at what it hangs on, such as a network file system",
		e.PID, e.Timeout, e.Grace, e.Lock, e.Socket)
}

// SkewError describes a daemon that cannot serve this client.
func (d *Daemon) SkewError(record instance.Record) error {
	return &SkewError{Client: d.spec.Contract, Daemon: record.Contract, ClientVersion: d.spec.Version, DaemonVersion: record.Version}
}
