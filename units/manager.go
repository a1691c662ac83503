package units

import (
	"context"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd/sdunit"
)

// Manager is a connection to the calling user's systemd. It is safe for
// concurrent use. Its methods take a service's full name, and the service's
// sockets go with it. A job goes on if its context ends first.
type Manager struct{ manager *sdunit.Manager }

// Connect reaches the manager over D-Bus. It needs neither a session bus nor any
// variable, and launches nothing. The context bounds only the connect.
func Connect(ctx context.Context) (*Manager, error) {
	manager, err := sdunit.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return &Manager{manager}, nil
}

// Close ends the connection. Units and their jobs go on.
func (m *Manager) Close() error { return m.manager.Close() }

// Reload makes the manager read its unit files anew.
func (m *Manager) Reload(ctx context.Context) error { return m.manager.Reload(ctx) }

// Arm makes a service's sockets listen, so that a connection starts it. If it
// runs with one of them closed, its process is ended first.
func (m *Manager) Arm(ctx context.Context, unit string) error { return m.manager.Arm(ctx, unit) }

// Start arms a service, and returns once it is ready.
func (m *Manager) Start(ctx context.Context, unit string) error { return m.manager.Start(ctx, unit) }

// StartTransient makes a service of the given name, and its sockets, without
// unit files, and acts as Start does. The manager forgets them once none is
// active. The Spec's Needs are left to the caller.
func (m *Manager) StartTransient(ctx context.Context, unit string, s Service) error {
	return m.manager.Create(ctx, unit, sdunit.Service(s), false)
}

// Restart replaces the process while its sockets go on listening, and returns
// once the new one is ready.
func (m *Manager) Restart(ctx context.Context, unit string) error {
	return m.manager.Restart(ctx, unit)
}

// Stop closes the sockets, ends the process and forgets its failures. Stopping
// a service that does not run, or does not exist, is fine.
func (m *Manager) Stop(ctx context.Context, unit string) error { return m.manager.Stop(ctx, unit) }

// Status is what the manager knows of a service.
type Status struct {
	// Load is "loaded", "not-found", "masked", "bad-setting" and so on.
	Load string
	// Active is "inactive", "activating", "active", "reloading", "deactivating"
	// or "failed". A start that waits for its turn counts as "activating".
	Active string
	// Listening says that it has sockets, and that all of them listen.
	Listening bool
	// PID is zero while there is no process.
	PID int
	// Exit says how the last run ended, such as "exited with status 3".
	Exit string
}

// Status starts nothing. An unknown unit is no error: its Load is "not-found".
func (m *Manager) Status(ctx context.Context, unit string) (Status, error) {
	s, err := m.manager.Status(ctx, unit)
	return Status{Load: s.Load, Active: s.Active, Listening: s.Listening(), PID: s.PID, Exit: s.Exit}, err
}
