package units

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Arm makes a service's sockets listen, so that a connection starts it. If it
// runs with one of them closed, its process is ended first: systemd starts no
// socket of a running service.
func (m *Manager) Arm(ctx context.Context, unit string) error {
	status, its, err := m.Inspect(ctx, unit)
	if err != nil {
		return err
	}
	if status.Load == "not-found" {
		return fmt.Errorf("systemd knows no unit %s", unit)
	}
	closed := slices.DeleteFunc(its, listening)
	if len(closed) > 0 && status.Busy() && !isTimer(closed[0].Unit) {
		if err := m.Halt(ctx, unit); err != nil {
			return err
		}
	}
	for _, socket := range closed {
		if err := m.start(ctx, socket.Unit, startUnit(socket.Unit)); err != nil {
			return listenError(socket.Address, err)
		}
		if isTimer(socket.Unit) {
			return m.restartInterval(ctx, unit)
		}
	}
	return nil
}

func listenError(address string, err error) error {
	if hasResult(err, "failed") && address != "" {
		return fmt.Errorf("cannot listen on %q: it is in use by another program, or not permitted; free it or choose another address (%w)", address, err)
	}
	return err
}

// Disarm closes socket units, and leaves their service running.
func (m *Manager) Disarm(ctx context.Context, socketUnits ...string) error {
	for len(socketUnits) > 0 {
		if err := m.stop(ctx, socketUnits[0], "ignore-dependencies"); err == nil {
			socketUnits = socketUnits[1:]
		} else if !hasResult(err, "canceled") { // by a start of the service, so try again
			return err
		}
	}
	return nil
}

// DisarmLost closes those of a service's sockets whose unit files are gone. The manager
// does not tie them to the service, and they claim to listen even once their files are back.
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
	return m.start(ctx, unit, startUnit(unit))
}

// Restart replaces the process while its sockets go on listening, and returns
// as Start does. It is one job, so it completes even if it ends its caller.
func (m *Manager) Restart(ctx context.Context, unit string) error {
	if err := m.Arm(ctx, unit); err != nil {
		return err
	}
	return m.start(ctx, unit, func(ctx context.Context, c *bus.Conn) (int, error) {
		return c.RestartUnitContext(ctx, unit, "replace", nil)
	})
}

// Halt ends the process and any pending restart. The sockets stay armed.
func (m *Manager) Halt(ctx context.Context, unit string) error { return m.stop(ctx, unit, "replace") }

// Stop closes the sockets, ends the process and forgets its failures. Nothing
// is left of a transient unit. Stopping a service that does not run, or does
// not exist, is fine.
func (m *Manager) Stop(ctx context.Context, unit string) error {
	// Until the last socket is closed, a client can start the service, which
	// arms them all again. So it may take several rounds.
	var closed []Socket
	for range 10 {
		status, its, err := m.Inspect(ctx, unit)
		if err != nil {
			return err
		}
		var names []string
		for _, socket := range its {
			if names = append(names, socket.Unit); socket.Listening && !isTimer(socket.Unit) {
				closed = append(closed, socket)
			}
		}
		if !status.Busy() && !slices.ContainsFunc(its, listening) {
			awaitClosed(ctx, closed)
			for _, name := range append(names, unit) {
				err := m.bus.Call(ctx, func(ctx context.Context, c *bus.Conn) error { return c.ResetFailedUnitContext(ctx, name) })
				if err != nil && !bus.IsError(err, "NoSuchUnit") {
					return err
				}
			}
			if slices.ContainsFunc(names, isTimer) { // so that the times after a stop do not count as missed
				return m.RemoveTimerStamp(ctx, unit)
			}
			return m.DisarmLost(ctx, unit)
		}
		if err := m.Disarm(ctx, names...); err != nil {
			return err
		}
		if err := m.Halt(ctx, unit); err != nil && !hasResult(err, "canceled") {
			return err
		}
	}
	return fmt.Errorf("something keeps starting %s; see \"systemctl --user list-dependencies --reverse %[1]s\"", unit)
}

// awaitClosed waits for the last copies of TCP and UDP sockets. Each child that the
// manager forks, for any unit, has one until it gets to close it. No event
// reports that. Whatever still listens at the deadline is another program.
func awaitClosed(ctx context.Context, closed []Socket) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	for _, socket := range closed {
		for address := toolctl.Address(socket.Address); address.Network() != "unix" && ctx.Err() == nil && sockets.InUse(ctx, address); {
			time.Sleep(5 * time.Millisecond)
		}
	}
}
