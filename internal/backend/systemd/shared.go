package systemd

import (
	"context"
	"sync"

	"github.com/toolctl-dev/toolctl/units"
)

// shared holds the connections that are in use, by runtime directory. The manager
// sends every signal to every connection, so with one for each operation, a start
// of many daemons would spend most of its time on copies.
var shared struct {
	sync.Mutex
	byDir map[string]*connection
}

type connection struct {
	*units.Manager
	users int
}

// share returns the connection that is in use for dir, or else the one that connect
// makes. Either way the manager has just answered. The last release closes it.
func share(ctx context.Context, dir string, connect func() (*units.Manager, error)) (_ *units.Manager, release func(), err error) {
	if c := join(dir, nil); c != nil {
		if _, err := c.UnitDirs(ctx); err != nil {
			c.leave(dir)
			return nil, nil, err
		}
		return c.Manager, sync.OnceFunc(func() { c.leave(dir) }), nil
	}
	own, err := connect() // without the lock, since it may take a whole timeout
	if err != nil {
		return nil, nil, err
	}
	c := join(dir, own)
	if c.Manager != own {
		own.Close()
	}
	return c.Manager, sync.OnceFunc(func() { c.leave(dir) }), nil
}

func (c *connection) leave(dir string) {
	shared.Lock()
	defer shared.Unlock()
	if c.users--; c.users == 0 {
		delete(shared.byDir, dir)
		c.Close()
	}
}

// join adds a user to dir's connection. If there is none, offered becomes it, unless that is nil.
func join(dir string, offered *units.Manager) *connection {
	shared.Lock()
	defer shared.Unlock()
	if shared.byDir == nil {
		shared.byDir = map[string]*connection{}
	}
	if shared.byDir[dir] == nil && offered != nil {
		shared.byDir[dir] = &connection{Manager: offered}
	}
	c := shared.byDir[dir]
	if c != nil {
		c.users++
	}
	return c
}
