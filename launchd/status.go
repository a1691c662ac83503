package launchd

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Status is what "launchctl print" says of a loaded job.
type Status struct {
	// Domain holds the job: "gui/UID" or "user/UID".
	Domain string
	// Path is the plist that was loaded. The file may have changed since.
	Path string
	// State is launchd's word for what the job is doing, such as "running", "not
	// running" or "spawn scheduled". Apple does not promise these.
	State string
	// PID is zero while there is no process.
	PID int
	// Exit says how the last run ended, such as "exited with status 3". It is
	// empty if none has.
	Exit string
	// Failed says that the last run ended other than with status 0.
	Failed bool
	// Runs counts the starts since the job was loaded.
	Runs int
	// SpawnFailed says that launchd could not run the program, and may not try
	// again until the job is reloaded.
	SpawnFailed bool
	// ExitTimeout is the time between SIGTERM and SIGKILL at a bootout.
	ExitTimeout time.Duration
	// Listening says that launchd holds sockets for the job.
	Listening bool

	env, socketPaths string // each entry follows a newline; strings keep Status comparable
}

// Stopping reports whether launchd has signalled the job's process to end.
func (s Status) Stopping() bool { return s.State == "SIGTERMed" || s.State == "SIGKILLed" }

// Getenv returns a variable of the job's plist, cut at its first newline.
func (s Status) Getenv(name string) string {
	_, value, _ := strings.Cut(s.env, "\n"+name+" => ")
	value, _, _ = strings.Cut(value, "\n")
	return value
}

// SocketPaths returns the paths of the job's Unix sockets.
func (s Status) SocketPaths() []string { return strings.Split(s.socketPaths, "\n")[1:] }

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
			status.env = "\n" + entry + status.env // the last entry of a name wins
		case block == "sockets" && depth == 2:
			status.Listening = true
		case block == "sockets" && depth == 3 && key == "path":
			status.socketPaths += "\n" + value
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
			s.State = value
		}
	case "domain":
		*s = Status{Path: s.Path, State: s.State, env: s.env}
	case "pid":
		s.PID, _ = count(value)
	case "runs":
		s.Runs, _ = count(value)
	case "exit timeout":
		seconds, _ := count(value)
		s.ExitTimeout = time.Duration(seconds) * time.Second
	case "last exit code": // "1", "78: EX_CONFIG" or "(never exited)"
		digits, _, _ := strings.Cut(value, ":")
		if code, ok := count(digits); ok && s.Exit == "" {
			s.Exit, s.Failed = "exited with status "+strconv.Itoa(code), code != 0
		}
	case "last terminating signal": // "Terminated: 15"
		if n, ok := count(value[strings.LastIndex(value, " ")+1:]); ok {
			s.Exit, s.Failed = "was killed by "+cmp.Or(unix.SignalName(syscall.Signal(n)), syscall.Signal(n).String()), true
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
