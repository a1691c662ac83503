package toolctl

import (
	"fmt"
	"time"
)

// Port is an inclusive range to pick a TCP port from; equal ends fix the port.
// A picked port is kept across restarts unless someone else has taken it.
type Port struct {
	Min int `json:"min"`
	Max int `json:"max"`
}

// AutoPort returns the range for "any free port". It is below the ports that
// Linux and macOS give to outgoing connections, which could take a kept port.
func AutoPort() Port { return Port{20000, 32767} }

// Activation says how a hosted program gets the connections of its Sockets.
type Activation string

// The activations.
const (
	ActivationFDs   Activation = "fds"   // as LISTEN_FDS; the default
	ActivationProxy Activation = "proxy" // forwarded to its Port or ready socket
)

// Autostart says when an installed daemon starts.
type Autostart string

// The values of Autostart.
const (
	AutostartSocket Autostart = "socket" // at the first connection
	AutostartLogin  Autostart = "login"  // at install and at each login
	AutostartNever  Autostart = "never"  // only on request
)

// RestartPolicy says which exits are followed by a restart.
type RestartPolicy string

// The restart policies.
const (
	RestartOnFailure RestartPolicy = "on-failure" // the default
	RestartAlways    RestartPolicy = "always"
	RestartNever     RestartPolicy = "never"
)

// Retries is a number of failures in a row, or one of the constants.
type Retries int

// The Retries that are not numbers.
const (
	RetriesForever Retries = -1
	RetriesNone    Retries = -2 // since zero selects the default
)

// Stdin is what a program reads as its standard input.
type Stdin string

// The inputs.
const (
	StdinNull Stdin = "null" // the default: it ends at once
	StdinOpen Stdin = "open" // a pipe that stays open and empty
)

// StopMode says which of a program's processes get its StopSignal.
type StopMode string

// The stop modes. A native daemon is always stopped as with StopMain.
const (
	StopGroup StopMode = "group" // the default: all at once
	StopMain  StopMode = "main"  // the main process, and the rest once that has exited
)

// StalePolicy says what a start does with a daemon whose program or settings have changed.
type StalePolicy string

// The policies for a stale daemon.
const (
	StaleRestart  StalePolicy = "restart"   // the default
	StaleWhenIdle StalePolicy = "when-idle" // restart only while it has no connection
	StaleAtOnce   StalePolicy = "at-once"   // restart as soon as a file changes, with no command
	StaleReport   StalePolicy = "report"    // keep it, and say so
)

// ProbeKind is a way to check that a program is ready.
type ProbeKind string

// The probes.
const (
	ProbeStarted ProbeKind = "started" // it runs and has finished loading
	ProbeNotify  ProbeKind = "notify"  // it sent READY=1 to NOTIFY_SOCKET
	ProbePort    ProbeKind = "port"    // its Port accepts a connection
	ProbeHTTP    ProbeKind = "http"    // a GET of the path in Target gives 2xx or 3xx
	ProbeSocket  ProbeKind = "socket"  // the Unix socket in Target accepts a connection
	ProbeLog     ProbeKind = "log"     // a line of output matches the regexp in Target
	ProbeCommand ProbeKind = "command" // Command exits with status 0
)

// Probe is one check of whether a program is ready.
type Probe struct {
	Kind ProbeKind `json:"kind"`
	// Target is the request path of ProbeHTTP, the absolute path of ProbeSocket,
	// or the regexp of ProbeLog.
	Target string `json:"target,omitempty"`
	// Command is the argv of ProbeCommand. It runs in the daemon's directory and
	// environment, with "{port}" expanded.
	Command []string `json:"command,omitempty"`
}

// Health is a recurring probe. The daemon is degraded from the first failure,
// and restarted after Failures of them in a row.
type Health struct {
	// Probe is of the kind port, http, socket or command.
	Probe Probe `json:"probe,omitzero"`
	// Every is the time between probes. Zero selects five seconds.
	Every time.Duration `json:"every,omitempty"`
	// Timeout bounds one probe. Zero selects Every, and at least a second.
	Timeout time.Duration `json:"timeout,omitempty"`
	// Failures is the number that leads to a restart. Zero selects three.
	Failures int `json:"failures,omitempty"`
}

// Key says how the staleKey identifies the program. The zero Key selects
// the program's contents, and for a program in the Nix store its closure.
type Key struct {
	// Entry narrows a store program's own package to the executable and the
	// files that it names.
	Entry bool `json:"entry,omitempty"`
	// Value, such as a hash baked in at build time, replaces the contents.
	Value string `json:"value,omitempty"`
}

// Limits bound a program's resources. Zero means no limit.
type Limits struct {
	Memory    int64   `json:"memory,omitempty"` // bytes
	CPU       float64 `json:"cpu,omitempty"`    // cores: 0.5 is half of one
	OpenFiles uint64  `json:"open_files,omitempty"`
}

// Log bounds a log file.
type Log struct {
	// MaxSize is the size in bytes at which it rotates. Zero selects 10 MB.
	MaxSize int64 `json:"max_size,omitempty"`
	// Keep is the number of rotated files. Zero selects three, and a negative
	// number none.
	Keep int `json:"keep,omitempty"`
}

// Contract is the version of the requests that a client sends to a daemon.
type Contract struct {
	Major int `json:"major"`
	Minor int `json:"minor"`
}

// Serves reports whether a daemon with contract c can serve a client: it has
// the same major version, and a minor version no lower than the client's. A
// client with the zero Contract asks for nothing, so every daemon serves it.
func (c Contract) Serves(client Contract) bool {
	return client == Contract{} || c.Major == client.Major && c.Minor >= client.Minor
}

// String returns "MAJOR.MINOR".
func (c Contract) String() string { return fmt.Sprintf("%d.%d", c.Major, c.Minor) }
