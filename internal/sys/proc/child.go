package proc

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Exit says how a process ended: by Signal if that is set, or else with Code.
type Exit struct {
	Code   int            `json:"code"`
	Signal syscall.Signal `json:"signal,omitempty"`
}

// Success reports whether the process exited with status 0.
func (e Exit) Success() bool { return e == Exit{} }

// String completes a sentence whose subject is the process.
func (e Exit) String() string {
	switch name := unix.SignalName(e.Signal); {
	case name != "":
		return "was killed by " + name
	case e.Signal != 0:
		return fmt.Sprintf("was killed by signal %d", int(e.Signal))
	case e.Code < 0:
		return "exited with an unknown status"
	default:
		return fmt.Sprintf("exited with status %d", e.Code)
	}
}

// Child is a process made by Start.
type Child struct {
	ID ID

	done   chan struct{}
	frozen chan bool
	exit   Exit
	helper helperPipes
}

// children holds those of Start until they are reaped. Its lock spans each
// fork, so that a new child is never mistaken for an orphan.
var children struct {
	sync.Mutex
	byPID map[int]*Child
}

func childWithPID(pid int) *Child {
	children.Lock()
	defer children.Unlock()
	return children.byPID[pid]
}

// Done is closed once the child has ended and been reaped.
func (c *Child) Done() <-chan struct{} { return c.done }

// Exit waits for Done and says how the child ended. The code is -1 if other
// code in this process took the status first.
func (c *Child) Exit() Exit {
	<-c.done
	return c.exit
}

// Frozen yields true when the child is suspended and false when it continues.
// Only the latest value is kept.
func (c *Child) Frozen() <-chan bool { return c.frozen }

// reap follows the child to its end. It names the pid, so the children of
// os/exec are left to their owners.
func (c *Child) reap() {
	c.exit = c.follow()
	c.forget()
}

func (c *Child) forget() {
	children.Lock()
	if children.byPID[c.ID.PID] == c {
		delete(children.byPID, c.ID.PID)
	}
	children.Unlock()
	close(c.done)
}

func (c *Child) follow() Exit {
	events := syscall.WUNTRACED | syscall.WCONTINUED
	if platform.MacOS {
		events = syscall.WUNTRACED // its kernel does not wake a parent when a child continues
	}
	for {
		var ws syscall.WaitStatus
		_, err := syscall.Wait4(c.ID.PID, &ws, events, nil)
		switch {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return Exit{Code: -1}
		case ws.Exited():
			return Exit{Code: ws.ExitStatus()}
		case ws.Signaled():
			return Exit{Signal: ws.Signal()}
		case platform.MacOS:
			c.setFrozen(true)
			for c.ID.Stopped() {
				time.Sleep(50 * time.Millisecond)
			}
			c.setFrozen(false)
		default:
			c.setFrozen(!ws.Continued())
		}
	}
}

func (c *Child) setFrozen(frozen bool) {
	select {
	case <-c.frozen:
	default:
	}
	c.frozen <- frozen
}
