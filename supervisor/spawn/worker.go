package spawn

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// killWait bounds the wait for a process that has been sent SIGKILL.
const killWait = 10 * time.Second

// Worker is the handle of a process made by [Start]. It holds nothing open, can
// be stored as JSON, and works in any process of the same user. It never
// mistakes a later owner of the pid for the worker.
type Worker struct {
	// Name is the Command's, or a random one.
	Name string
	// Registry is the Command's, made absolute.
	Registry string
	// PID is that of the command itself.
	PID     int
	Started time.Time
	Backend Backend
	// Unit is the systemd service or the launchd label, if there is one.
	Unit string

	id      string // tells apart the workers that have had one name
	process proc.ID
	group   proc.Group // led by the shell that records the status, or else by process
}

// State is where a worker is in its life.
type State string

// The states.
const (
	Running State = "running"
	Exited  State = "exited"
	// Gone says that it has ended and nobody recorded how: it has no Registry,
	// the machine was restarted, or its whole group was killed from outside.
	Gone State = "gone"
)

// Status describes a worker at one moment.
type Status struct {
	State State `json:"state"`
	// Code is the exit status as a shell gives it: 128+N after signal N, and 126
	// or 127 if the system refused to run the program. It is -1 unless the State
	// is Exited.
	Code int `json:"code"`
	// Ended is when it exited, and zero in the other states.
	Ended time.Time `json:"ended,omitzero"`
}

// Status says whether the worker runs, or how it has ended.
func (w Worker) Status() (Status, error) {
	// In this order, a worker that ends in between is not taken for gone.
	alive := w.process.Alive() || w.group.Leader.Alive()
	status, err := w.recordedStatus()
	if status.State == Gone && alive {
		status.State = Running
	}
	return status, err
}

// Wait returns the worker's status once its command has ended.
func (w Worker) Wait(ctx context.Context) (Status, error) {
	for _, process := range []proc.ID{w.process, w.group.Leader} {
		if err := process.Wait(ctx); err != nil {
			return Status{State: Running, Code: -1}, fmt.Errorf("wait for worker %s: %w", w.Name, err)
		}
	}
	return w.recordedStatus()
}

// Stop sends SIGTERM to the worker and to all that it has started in its
// session, and SIGKILL to what is left after grace. It returns once they are
// gone. Stopping a worker that has ended is fine.
func (w Worker) Stop(ctx context.Context, grace time.Duration) error {
	if err := w.stop(ctx, grace); err != nil {
		return fmt.Errorf("stop worker %s (pid %d): %w", w.Name, w.PID, err)
	}
	return nil
}

func (w Worker) stop(ctx context.Context, grace time.Duration) error {
	// A command that has called setsid leads a group of its own.
	groups := []proc.Group{w.group}
	if w.process != w.group.Leader && w.process.Alive() {
		if own := proc.GroupOf(w.process); own.Session {
			groups = append(groups, own)
		}
	}
	for _, group := range groups {
		// Whoever refuses these refuses the kill too, which reports it.
		_, _ = group.Signal(syscall.SIGTERM), group.Signal(syscall.SIGCONT)
	}
	patient, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	var late error
	for _, group := range groups {
		late = errors.Join(late, group.Wait(patient))
	}
	if late == nil || ctx.Err() != nil {
		return ctx.Err()
	}

	ctx, cancel = context.WithTimeout(ctx, killWait)
	defer cancel()
	var recorder []proc.ID // it is spared, and ends once it has written the status
	if w.process != w.group.Leader {
		recorder = append(recorder, w.group.Leader)
	}
	var errs []error
	for _, group := range groups {
		errs = append(errs, group.Kill(ctx, recorder...))
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("it was killed and has not been seen to exit: %w", err)
	}
	return w.group.Leader.Wait(ctx)
}
