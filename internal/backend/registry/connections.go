package registry

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
)

// Connections reaches each backend once. It remembers failures too, so that a
// manager that does not answer costs its owner one timeout in all.
type Connections struct {
	// Timeout bounds a connect and a question. Zero selects 30 seconds.
	Timeout time.Duration
	// HasUnit, if not nil, reports whether the backend is known to have a unit
	// that the caller wants. Its usual address is then tried too.
	HasUnit func(backend string) bool

	mu    sync.Mutex
	tried map[address]connection
}

type address struct {
	backend string
	usual   bool
}

type connection struct {
	manager backend.Manager
	err     error
}

func (c *Connections) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, cmp.Or(c.Timeout, 30*time.Second))
}

func (c *Connections) connect(ctx context.Context, name string, usual bool) (backend.Manager, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	row := Get(name)
	conn, ok := c.tried[address{row.Name, usual}]
	if ok {
		return conn.manager, conn.err
	}
	if usual {
		row.Connect = row.ConnectUsual
	}
	bounded, cancel := c.bounded(ctx)
	defer cancel()
	if conn.manager, conn.err = row.Connect(bounded); conn.err == nil || ctx.Err() == nil {
		if c.tried == nil {
			c.tried = map[address]connection{}
		}
		c.tried[address{row.Name, usual}] = conn
	}
	return conn.manager, conn.err
}

// Manager returns the connection to a backend. A runtime directory of the
// caller's own keeps new daemons from systemd, but does not hide an existing unit.
func (c *Connections) Manager(ctx context.Context, name string) (backend.Manager, error) {
	manager, err := c.connect(ctx, name, false)
	if err == nil || errors.Is(err, backend.ErrSilent) || Get(name).ConnectUsual == nil || c.HasUnit == nil || !c.HasUnit(name) {
		return manager, err
	}
	if manager, usualErr := c.connect(ctx, name, true); usualErr == nil || errors.Is(usualErr, backend.ErrSilent) {
		return manager, usualErr
	}
	return nil, err
}

// Inspect returns a unit's state, which is zero if its manager does not answer.
func (c *Connections) Inspect(ctx context.Context, unit backend.Unit) backend.State {
	manager, err := c.Manager(ctx, unit.Backend)
	if err != nil {
		return backend.State{}
	}
	ctx, cancel := c.bounded(ctx)
	defer cancel()
	state, _ := manager.Inspect(ctx, unit.Name)
	return state
}

// Close closes every connection.
func (c *Connections) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.tried {
		if conn.err == nil {
			conn.manager.Close()
		}
	}
	c.tried = nil
}
