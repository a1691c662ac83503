// Package proc identifies, starts, signals and waits for processes.
//
// A process is named by its pid, start time and boot, so a pid that has been reused is never
// mistaken for it. A zombie is dead. A child inherits no state from its parent, and is always
// reaped.
package proc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// ErrGone reports that a process has ended, or never ran on this system.
var ErrGone = errors.New("the process is gone")

// ID identifies one process, even after its pid is reused. The zero ID names none.
type ID struct {
	PID int `json:"pid"`
	// Start is the start time, in a unit that only orders processes of one boot.
	Start uint64 `json:"start"`
	// Boot names the boot and, on Linux, the pid namespace.
	Boot string `json:"boot"`
	// Host is for messages. It takes no part in identity, since a laptop's
	// name changes with its network.
	Host string `json:"host"`
}

// status is what the kernel says of a pid at one moment.
type status struct {
	pid, parent, group int
	start              uint64
	dead, stopped      bool
}

var self struct {
	once sync.Once
	id   ID
}

// Self returns the ID of this process.
func Self() ID {
	self.once.Do(func() {
		st, _ := readStatus(os.Getpid()) // Without /proc, the pid is all there is.
		host, _ := os.Hostname()         // it only informs
		self.id = ID{PID: os.Getpid(), Start: st.start, Boot: bootID(), Host: host}
	})
	return self.id
}

// Identify returns the ID of the live process that has pid now, or ErrGone.
func Identify(pid int) (ID, error) {
	st, err := liveStatus(pid)
	if err != nil {
		return ID{}, err
	}
	return st.id(), nil
}

func liveStatus(pid int) (status, error) {
	if pid <= 0 {
		return status{}, ErrGone
	}
	st, err := readStatus(pid)
	if err == nil && st.dead {
		return status{}, ErrGone
	}
	return st, err
}

func (st status) id() ID {
	id := Self()
	id.PID, id.Start = st.pid, st.start
	return id
}

// Local reports whether id belongs to this boot and pid namespace.
func (id ID) Local() bool { return id.PID > 0 && id.Boot == Self().Boot }

func (id ID) is(other ID) bool {
	return id.PID == other.PID && id.Start == other.Start && id.Boot == other.Boot
}

func (id ID) status() (status, error) {
	if !id.Local() {
		return status{}, ErrGone
	}
	st, err := liveStatus(id.PID)
	if err == nil && st.start != id.Start {
		return status{}, ErrGone
	}
	return st, err
}

// Alive reports whether the process still runs. One that cannot be examined,
// for example when descriptors run out, counts as alive while its pid is in use.
func (id ID) Alive() bool {
	_, err := id.status()
	return !errors.Is(err, ErrGone)
}

// Stopped reports whether the process is suspended, as by SIGSTOP.
func (id ID) Stopped() bool {
	st, err := id.status()
	return err == nil && st.stopped
}

// Signal sends sig to the process. If it has ended the error is ErrGone, and
// whoever has its pid now is left alone.
func (id ID) Signal(sig syscall.Signal) error {
	if !id.Local() {
		return ErrGone
	}
	switch err := signalProcess(id, sig); {
	case err == nil:
		return nil
	case errors.Is(err, ErrGone), errors.Is(err, syscall.ESRCH):
		return ErrGone
	default:
		return fmt.Errorf("signal process %d: %w", id.PID, err)
	}
}

func signalByPID(id ID, sig syscall.Signal) error {
	if _, err := id.status(); err != nil {
		return err
	}
	return syscall.Kill(id.PID, sig)
}

// Wait returns nil once the process has ended, or else the context's error.
// The process need not be a child.
func (id ID) Wait(ctx context.Context) error {
	if !id.Local() || awaitExit(ctx, id) == nil {
		return nil
	}
	return pollExit(ctx, id)
}

// pollExit is used where the kernel offers no event, or refuses it.
func pollExit(ctx context.Context, id ID) error {
	for pause := time.Millisecond; id.Alive(); pause = min(2*pause, 50*time.Millisecond) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
	return nil
}

// Getenv returns a variable from the environment that the process started with.
func (id ID) Getenv(name string) (string, bool) {
	if !id.Local() {
		return "", false
	}
	value, ok := lookup(readEnviron(id.PID), name)
	if !ok {
		return "", false
	}
	// Checked afterwards, to be sure that the pid was not reused.
	if _, err := id.status(); err != nil {
		return "", false
	}
	return value, true
}

func lookup(env []string, name string) (string, bool) {
	for _, entry := range env {
		if key, value, ok := strings.Cut(entry, "="); ok && key == name {
			return value, true
		}
	}
	return "", false
}

// Peer returns the user and process at the other end of conn. The pid is 0 if
// the kernel cannot tell: the peer is in another pid namespace or, on macOS,
// has hung up. A client sees whoever made the socket listen, which may be a
// service manager.
func Peer(conn *net.UnixConn) (uid, pid int, err error) {
	err = files.WithFD(conn, func(fd int) (err error) {
		uid, pid, err = peerOf(fd)
		return err
	})
	if err != nil {
		return -1, 0, fmt.Errorf("identify the socket's peer: %w", err)
	}
	return uid, pid, nil
}
