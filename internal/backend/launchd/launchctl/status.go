package launchctl

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// State is launchd's word for what a job is doing. Words other than the
// constants occur.
type State string

// The common states.
const (
	Running        State = "running"
	NotRunning     State = "not running"
	SpawnScheduled State = "spawn scheduled" // a start waits for the throttle
	Terminating    State = "SIGTERMed"
	Killing        State = "SIGKILLed"
)

// Status is what "launchctl print" says of a loaded job.
type Status struct {
	// Domain holds the job: "gui/UID" or "user/UID".
	Domain string
	// Path is the plist that was loaded. The file may have changed since.
	Path  string
	State State
	// PID is zero while there is no process.
	PID int
	// Runs counts the starts since the job was loaded.
	Runs int
	// LastExit is how the previous run ended, or nil if none has.
	LastExit *Exit
	// SpawnFailed says that launchd could not run the program, and may not try
	// again until the job is reloaded.
	SpawnFailed bool
	// ExitTimeout is the time between SIGTERM and SIGKILL at a bootout.
	ExitTimeout time.Duration
	// Env is the job's environment, each value cut at its first newline.
	Env map[string]string
	// Sockets are the sockets that launchd holds.
	Sockets []Socket
}

// Exit is the end of a run.
type Exit struct {
	Code   int
	Signal syscall.Signal // zero unless a signal ended it
}

func (e Exit) String() string {
	if e.Signal != 0 {
		return "was killed by " + cmp.Or(unix.SignalName(e.Signal), e.Signal.String())
	}
	return "exited with status " + strconv.Itoa(e.Code)
}

// Socket is an entry of a job's Sockets.
type Socket struct {
	Name string
	Path string // empty unless it is a Unix socket
}

// parseStatus reads the output of "launchctl print DOMAIN/LABEL". Apple promises
// nothing of the format, so it takes what it knows and ignores the rest. Depth
// comes from tabs, as values are not quoted and may hold braces.
func parseStatus(output string) (Status, error) {
	var (
		status Status
		block  string // the open top-level block; blocks reuse the top level's keys
	)
	for line := range strings.Lines(output) {
		entry := strings.TrimLeft(line, "\t")
		depth := len(line) - len(entry)
		entry = strings.TrimSuffix(entry, "\n")
		key, value, _ := strings.Cut(entry, " = ")
		switch {
		case depth == 1 && value == "{":
			block = key
		case depth == 1:
			block = ""
			status.set(key, value)
		case block == "environment" && depth == 2:
			if name, value, ok := strings.Cut(entry, " => "); ok {
				if status.Env == nil {
					status.Env = map[string]string{}
				}
				status.Env[name] = value
			}
		case block == "sockets" && depth == 2 && value == "{":
			status.Sockets = append(status.Sockets, Socket{Name: strings.Trim(key, `"`)})
		case block == "sockets" && depth == 3 && key == "path" && len(status.Sockets) > 0:
			status.Sockets[len(status.Sockets)-1].Path = value
		case block == "properties" && entry == "penalty box = 1":
			status.SpawnFailed = true
		}
	}
	if status.State == "" {
		return Status{}, errors.New("its output names no state; this version of macOS may need a newer toolctl")
	}
	status.SpawnFailed = status.SpawnFailed && status.PID == 0
	return status, nil
}

// set takes one top-level field. An argument or a variable with a newline in it
// can imitate any line, but the real path and state come before those values,
// and the real domain and everything about runs come after them.
func (s *Status) set(key, value string) {
	switch key {
	case "path":
		if s.Path == "" {
			s.Path = value
		}
	case "state":
		if s.State == "" {
			s.State = State(value)
		}
	case "domain":
		*s = Status{Path: s.Path, State: s.State, Env: s.Env}
	case "pid":
		s.PID, _ = count(value)
	case "runs":
		s.Runs, _ = count(value)
	case "exit timeout":
		seconds, _ := count(value)
		s.ExitTimeout = time.Duration(seconds) * time.Second
	case "last exit code": // "1", "78: EX_CONFIG" or "(never exited)"
		digits, _, _ := strings.Cut(value, ":")
		if code, ok := count(digits); ok && s.LastExit == nil {
			s.LastExit = &Exit{Code: code}
		}
	case "last terminating signal": // "Terminated: 15"
		if signal, ok := count(value[strings.LastIndex(value, " ")+1:]); ok {
			s.LastExit = &Exit{Signal: syscall.Signal(signal)}
		}
	case "last exit reason": // launchd remembers the signature of a replaced program
		s.SpawnFailed = s.SpawnFailed || strings.Contains(value, "CODESIGNING")
	case "job state":
		s.SpawnFailed = s.SpawnFailed || value == "spawn failed"
	case "properties":
		s.SpawnFailed = s.SpawnFailed || strings.Contains(value, "penalty box")
	}
}

func count(digits string) (int, bool) {
	n, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 31)
	if err != nil {
		return 0, false
	}
	return int(n), true
}

// parseDisabled reads one label's override from "launchctl print-disabled".
func parseDisabled(output, label string) bool {
	_, entries, _ := strings.Cut(output, "disabled services = {")
	for line := range strings.Lines(entries) {
		line = strings.TrimSpace(line)
		if line == "}" {
			break
		}
		if value, ok := strings.CutPrefix(line, `"`+label+`" => `); ok {
			return value == "disabled" || value == "true" // older systems print booleans
		}
	}
	return false
}
