package notify

import (
	"math"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// ErrorField is an extension, by which package daemon tells a keeper why it fails.
const ErrorField = "X_TOOLCTL_ERROR"

// Message is what one datagram said. A pointer is nil if its field was not sent.
type Message struct {
	Ready           bool           // READY=1
	Reloading       bool           // RELOADING=1
	Stopping        bool           // STOPPING=1
	Watchdog        bool           // WATCHDOG=1
	WatchdogTrigger bool           // WATCHDOG=trigger
	WatchdogPeriod  *time.Duration // WATCHDOG_USEC=
	Extend          *time.Duration // EXTEND_TIMEOUT_USEC=
	Status          *string        // STATUS=
	Error           string         // ERRNO=, BUSERROR= or VARLINKERROR=, as text
	RestartReset    bool           // RESTART_RESET=1
	Access          string         // NOTIFYACCESS=
	MainPID         int            // MAINPID=, or the process of MAINPIDFD=1
	Store           bool           // FDSTORE=1
	Remove          bool           // FDSTOREREMOVE=1
	NoPoll          bool           // FDPOLL=0
	Name            string         // FDNAME=, if it is valid

	// Files came with FDSTORE=1. Whoever takes the message closes them.
	Files []*os.File
	// Sender is the pid of the sending process, or zero where the system does not say.
	Sender int

	mainPIDFD bool
}

// parse ignores what it does not know, as the protocol asks. It returns false if
// that is everything.
func parse(datagram string) (m Message, known bool) {
	// Some senders count the NUL that ends a C string.
	for line := range strings.SplitSeq(strings.TrimSuffix(datagram, "\x00"), "\n") {
		if line == "BARRIER=1" { // its descriptor is closed in turn, and it says nothing else
			return Message{}, false
		} else if flag := m.flag(line); flag != nil {
			*flag, known = true, true
		} else if name, value, ok := strings.Cut(line, "="); ok && m.set(name, value) {
			known = true
		}
	}
	return m, known
}

func (m *Message) flag(line string) *bool {
	switch line {
	case "READY=1":
		return &m.Ready
	case "RELOADING=1":
		return &m.Reloading
	case "STOPPING=1":
		return &m.Stopping
	case "WATCHDOG=1":
		return &m.Watchdog
	case "WATCHDOG=trigger":
		return &m.WatchdogTrigger
	case "RESTART_RESET=1":
		return &m.RestartReset
	case "MAINPIDFD=1":
		return &m.mainPIDFD
	case "FDSTORE=1":
		return &m.Store
	case "FDSTOREREMOVE=1":
		return &m.Remove
	case "FDPOLL=0":
		return &m.NoPoll
	}
	return nil
}

// longest keeps a time such as USEC_INFINITY from overflowing.
const longest = 10 * 365 * 24 * time.Hour

func (m *Message) set(name, value string) bool {
	number, err := strconv.ParseUint(value, 10, 64)
	duration := time.Duration(min(number, uint64(longest/time.Microsecond))) * time.Microsecond
	switch {
	case name == "STATUS":
		m.Status = &value
	case name == "FDNAME" && validName(value):
		m.Name = value
	case name == "NOTIFYACCESS" && (value == "none" || value == "main" || value == "exec" || value == "all"):
		m.Access = value
	case name == "BUSERROR", name == "VARLINKERROR", name == ErrorField:
		m.Error = value
	case err != nil:
		return false
	case name == "WATCHDOG_USEC":
		m.WatchdogPeriod = &duration
	case name == "EXTEND_TIMEOUT_USEC":
		m.Extend = &duration
	case number == 0 || number > math.MaxInt32:
		return false
	case name == "MAINPID":
		m.MainPID = int(number)
	case name == "ERRNO":
		m.Error = "ERRNO=" + value + ", " + syscall.Errno(number).Error()
	default:
		return false
	}
	return true
}

// validName allows what LISTEN_FDNAMES can carry.
func validName(name string) bool {
	return len(name) <= 255 && !strings.ContainsFunc(name, func(r rune) bool { return r < ' ' || r > '~' || r == ':' })
}
