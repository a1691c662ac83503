package units

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Manager is a connection to the calling user's systemd. It is safe for
// concurrent use. Its methods take a service's full name, and the service's
// sockets go with it. A job goes on if its context ends first. A call fails if
// the manager does not reply for 30 seconds, or for TOOLCTL_MANAGER_TIMEOUT.
type Manager struct {
	bus *bus.Client
	dir string
}

// Connect reaches the manager over D-Bus, in XDG_RUNTIME_DIR, or in /run/user/UID
// if that is unset or another user's, as it is after su. It needs no session bus,
// and launches nothing. The context bounds only the connect.
func Connect(ctx context.Context) (*Manager, error) {
	dir := os.Getenv("XDG_RUNTIME_DIR")
	if !filepath.IsAbs(dir) || files.CheckPrivate(dir) != nil {
		dir = "/run/user/" + strconv.Itoa(os.Geteuid())
	}
	return ConnectAt(ctx, dir)
}

// ConnectAt is Connect for the manager of the given runtime directory.
func ConnectAt(ctx context.Context, dir string) (*Manager, error) {
	if err := files.CheckPrivate(dir); err != nil {
		return nil, fmt.Errorf("no systemd user manager answers: %w", err)
	}
	client, err := bus.Connect(ctx, dir)
	if err != nil {
		return nil, err
	}
	return &Manager{client, dir}, nil
}

// Close ends the connection. Units and their jobs go on.
func (m *Manager) Close() error {
	m.bus.Close()
	return nil
}

// RuntimeDir returns the directory in which the manager listens.
func (m *Manager) RuntimeDir() string { return m.dir }

// PID returns the manager's pid: 0 if it is outside the caller's PID namespace,
// and -1 if it is not known.
func (m *Manager) PID() int { return m.bus.PID() }

// Reload makes the manager read its unit files again.
func (m *Manager) Reload(ctx context.Context) error {
	return m.bus.Call(ctx, func(ctx context.Context, c *bus.Conn) error { return c.ReloadContext(ctx) })
}

// UnitDirs returns the directories in which the manager looks for unit files.
func (m *Manager) UnitDirs(ctx context.Context) ([]string, error) { return m.list(ctx, "UnitPath") }

// Environment holds the sources of a service's variables. Later ones win.
type Environment struct {
	// Manager and Unit hold NAME=VALUE: the manager's own variables, and those of
	// the unit's Environment settings, drop-ins included.
	Manager, Unit []string
	// Files are the paths of its EnvironmentFile settings.
	Files []string
}

// Environment returns what the manager would give a service now.
func (m *Manager) Environment(ctx context.Context, unit string) (env Environment, err error) {
	if env.Manager, err = m.list(ctx, "Environment"); err != nil {
		return Environment{}, err
	}
	p, err := m.bus.Properties(ctx, unit)
	env.Unit = bus.Value[[]string](p, "Environment")
	for _, file := range bus.Value[[][]any](p, "EnvironmentFiles") {
		env.Files = append(env.Files, fmt.Sprint(file[0]))
	}
	return env, err
}

// list reads a property of the manager, which go-systemd gives only as text.
func (m *Manager) list(ctx context.Context, property string) (values []string, err error) {
	err = m.bus.Call(ctx, func(ctx context.Context, c *bus.Conn) error {
		return c.Raw.Object("org.freedesktop.systemd1", "/org/freedesktop/systemd1").
			CallWithContext(ctx, "org.freedesktop.DBus.Properties.Get", 0, "org.freedesktop.systemd1.Manager", property).Store(&values)
	})
	return values, err
}

// List returns the names of the loaded units that match a shell pattern, and
// are in one of the states if any is given.
func (m *Manager) List(ctx context.Context, pattern string, states ...string) (names []string, err error) {
	err = m.bus.Call(ctx, func(ctx context.Context, c *bus.Conn) error {
		found, err := c.ListUnitsByPatternsContext(ctx, states, []string{pattern})
		for _, unit := range found {
			names = append(names, unit.Name)
		}
		return err
	})
	return names, err
}
