package sdunit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Arm makes a service's sockets listen, and does not start it. systemd arms no
// socket of a running service, so if one is closed the service is halted first.
func (m *Manager) Arm(ctx context.Context, unit string) error {
	status, err := m.Status(ctx, unit)
	if err != nil {
		return err
	}
	if status.Load == "not-found" {
		return fmt.Errorf("systemd knows no unit %s", unit)
	}
	closed := slices.DeleteFunc(status.Sockets, func(s Socket) bool { return s.Listening })
	if len(closed) > 0 && status.Busy() {
		if err := m.Halt(ctx, unit); err != nil {
			return err
		}
	}
	for _, socket := range closed {
		if err := m.job(ctx, "StartUnit", socket.Unit, "replace"); err != nil {
			return listenError(socket.Address, err)
		}
	}
	return nil
}

func listenError(address string, err error) error {
	if job, ok := errors.AsType[*JobError](err); ok && job.Result == "failed" {
		return fmt.Errorf("cannot listen on %q: it is in use by another program, or not permitted; free it or choose another address (%w)", address, err)
	}
	return err
}

// Disarm closes socket units, and leaves their service running. A job that a start
// of the service cancels is repeated.
func (m *Manager) Disarm(ctx context.Context, units ...string) error {
	for len(units) > 0 {
		if err := m.stop(ctx, units[0], "ignore-dependencies"); err == nil {
			units = units[1:]
		} else if unlessCanceled(err) != nil {
			return err
		}
	}
	return nil
}

// DisarmLost closes those of a service's sockets whose files are gone. The manager
// no longer ties them to it, and they claim to listen even once their files are back.
func (m *Manager) DisarmLost(ctx context.Context, unit string) error {
	lost, err := m.List(ctx, socketUnit(unit, "*"), "not-found")
	if err != nil {
		return err
	}
	return m.Disarm(ctx, lost...)
}

// Start arms a service and returns once it is ready. If it fails to get there,
// the error is a [*JobError] and the manager does not go on retrying.
func (m *Manager) Start(ctx context.Context, unit string) error {
	if err := m.Arm(ctx, unit); err != nil {
		return err
	}
	return m.launch(ctx, "StartUnit", unit)
}

// Restart replaces the process while its sockets go on listening, and returns
// as Start does. It is one job, so it completes even if it ends its caller.
func (m *Manager) Restart(ctx context.Context, unit string) error {
	if err := m.Arm(ctx, unit); err != nil {
		return err
	}
	return m.launch(ctx, "RestartUnit", unit)
}

func (m *Manager) launch(ctx context.Context, method, unit string, more ...any) error {
	err := m.job(ctx, method, unit, "replace", more...)
	if job, ok := errors.AsType[*JobError](err); ok && job.Result == "failed" {
		// Restart= covers failed starts too, and there is no start limit.
		return errors.Join(err, m.Halt(ctx, unit))
	}
	return err
}

// Halt ends the process and any pending restart. The sockets stay armed.
func (m *Manager) Halt(ctx context.Context, unit string) error {
	return m.stop(ctx, unit, "replace")
}

func (m *Manager) stop(ctx context.Context, unit, mode string) error {
	if err := m.job(ctx, "StopUnit", unit, mode); !isUnknownUnit(err) {
		return err
	}
	return nil
}

// Stop closes the sockets, ends the process and forgets its failures. Nothing
// is left of a transient unit.
func (m *Manager) Stop(ctx context.Context, unit string) error {
	// Until the last socket is closed a client can start the service, which
	// arms them all again. Hence the rounds.
	var closed []Socket
	for range 10 {
		status, err := m.Status(ctx, unit)
		if err != nil {
			return err
		}
		if !status.Busy() && !slices.ContainsFunc(status.Sockets, func(s Socket) bool { return s.Listening }) {
			awaitClosed(ctx, closed)
			return errors.Join(m.resetFailed(ctx, unit, status.Sockets), m.DisarmLost(ctx, unit))
		}
		for _, socket := range status.Sockets {
			if socket.Listening {
				closed = append(closed, socket)
			}
			if err := m.Disarm(ctx, socket.Unit); err != nil {
				return err
			}
		}
		if err := unlessCanceled(m.Halt(ctx, unit)); err != nil {
			return err
		}
	}
	return fmt.Errorf("something keeps starting %s; see \"systemctl --user list-dependencies --reverse %[1]s\"", unit)
}

// awaitClosed waits for the last copies of TCP sockets. Each child that the
// manager forks, for any unit, has one until it gets to close it. No event tells
// of that, and by the deadline it is another program that listens.
func awaitClosed(ctx context.Context, closed []Socket) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	for _, socket := range closed {
		for address := toolctl.Address(socket.Address); address.Network() == "tcp"; time.Sleep(5 * time.Millisecond) {
			conn, err := sockets.Dial(ctx, address)
			if err != nil {
				break
			}
			conn.Close()
		}
	}
}

func unlessCanceled(err error) error {
	if job, ok := errors.AsType[*JobError](err); ok && job.Result == "canceled" {
		return nil
	}
	return err
}

func (m *Manager) resetFailed(ctx context.Context, service string, its []Socket) error {
	names := []string{service}
	for _, socket := range its {
		names = append(names, socket.Unit)
	}
	for _, name := range names {
		if err := m.call(ctx, managerCall("ResetFailedUnit", name)); err != nil && !isUnknownUnit(err) {
			return err
		}
	}
	return nil
}
