package sdunit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/godbus/dbus/v5"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Manager is the calling user's systemd. It is safe for concurrent use. Its
// methods take a service's full name, and the service's sockets go with it.
type Manager struct {
	dir string

	mu     sync.Mutex
	bus    *bus
	closed bool
}

// RuntimeDir returns the directory in which the user's manager listens:
// XDG_RUNTIME_DIR, or /run/user/UID if that is unset or someone else's, as it
// is after su.
func RuntimeDir() (string, error) {
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) && files.CheckPrivate(dir) == nil {
		return dir, nil
	}
	return usualDir()
}

func usualDir() (string, error) {
	dir := "/run/user/" + strconv.Itoa(os.Geteuid())
	return dir, files.CheckPrivate(dir)
}

// Connect reaches the manager through its private socket, or else through the
// bus beside it. It launches no bus. The context bounds only the connect.
func Connect(ctx context.Context) (*Manager, error) { return connect(ctx, RuntimeDir) }

// ConnectUsual is Connect in /run/user/UID, whatever XDG_RUNTIME_DIR says.
func ConnectUsual(ctx context.Context) (*Manager, error) { return connect(ctx, usualDir) }

func connect(ctx context.Context, locate func() (string, error)) (*Manager, error) {
	dir, err := locate()
	if err != nil {
		return nil, fmt.Errorf("no systemd user manager answers: %w", err)
	}
	m := &Manager{dir: dir}
	if _, err := m.connection(ctx); err != nil {
		return nil, err
	}
	return m, nil
}

// connection dials anew if the manager has hung up, as it does at an upgrade.
func (m *Manager) connection(ctx context.Context) (*bus, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return nil, net.ErrClosed
	}
	if m.bus != nil {
		select {
		case <-m.bus.dead:
		default:
			return m.bus, nil
		}
	}
	b, err := dial(ctx, filepath.Join(m.dir, "systemd", "private"), false)
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		var brokerErr error
		if b, brokerErr = dial(ctx, filepath.Join(m.dir, "bus"), true); !errors.Is(brokerErr, fs.ErrNotExist) {
			err = brokerErr
		}
	}
	if err != nil {
		return nil, fmt.Errorf("no systemd user manager answers: %w", err)
	}
	m.bus = b
	return b, nil
}

// Close ends the connection. Units and their jobs go on.
func (m *Manager) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	m.bus.close()
	return nil
}

// call stores a reply's values in out.
func (m *Manager) call(ctx context.Context, msg *dbus.Message, out ...any) error {
	b, err := m.connection(ctx)
	if err != nil {
		return err
	}
	r, err := b.send(ctx, msg, "")
	if err != nil {
		return err
	}
	return dbus.Store(r.body, out...)
}

// JobError is a job that the manager did not complete.
type JobError struct {
	Unit string
	// Result is the manager's word for it, such as "failed" or "canceled".
	Result string
	// Exit says how the unit's process ended, if it did.
	Exit string
}

func (e *JobError) Error() string {
	switch {
	case e.Result == "canceled":
		return "the job for " + e.Unit + " was replaced by someone else's"
	case e.Result == "dependency":
		return e.Unit + " requires a unit that failed; see \"journalctl --user -e\""
	case e.Exit != "":
		return e.Unit + " " + e.Exit
	}
	return fmt.Sprintf("the job for %s ended as %q; see \"journalctl --user -u %[1]s\"", e.Unit, e.Result)
}

// job calls a method that queues a job for the unit, and waits for its result.
func (m *Manager) job(ctx context.Context, method, unit, mode string, more ...any) error {
	b, err := m.connection(ctx)
	if err != nil {
		return err
	}
	r, err := b.send(ctx, managerCall(method, append([]any{unit, mode}, more...)...), unitPath(unit))
	if err != nil {
		return err
	}
	if r.result != "done" {
		return &JobError{Unit: unit, Result: r.result, Exit: r.process.changed().exit()}
	}
	if method == "StopUnit" {
		return nil
	}
	// The result is "done" for an unmet condition too.
	if p := r.conditions.changed(); !value[bool](p, "ConditionResult") && value[uint64](p, "ConditionTimestampMonotonic") != 0 {
		return &JobError{Unit: unit, Result: "skipped", Exit: "was skipped, because one of its Condition settings is not met"}
	}
	return nil
}

// Reload makes the manager read unit files anew.
func (m *Manager) Reload(ctx context.Context) error {
	return m.call(ctx, managerCall("Reload"))
}

// Dirs returns the directories in which the manager looks for unit files.
func (m *Manager) Dirs(ctx context.Context) ([]string, error) {
	var dirs []string
	err := m.call(ctx, message(systemdName, managerPath, propertiesName, "Get", managerInterface, "UnitPath"), &dirs)
	return dirs, err
}

// List returns the names of the loaded units that match a shell pattern, and
// are in one of the states if any is given.
func (m *Manager) List(ctx context.Context, pattern string, states ...string) ([]string, error) {
	var rows [][]any
	if err := m.call(ctx, managerCall("ListUnitsByPatterns", states, []string{pattern}), &rows); err != nil {
		return nil, err
	}
	names := make([]string, len(rows))
	for i, row := range rows {
		names[i], _ = row[0].(string)
	}
	return names, nil
}
