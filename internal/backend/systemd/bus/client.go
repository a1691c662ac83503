// Package bus keeps a D-Bus connection to a systemd user manager. It limits the
// wait for each reply, and reconnects when the manager re-executes itself.
package bus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Client is safe for concurrent use.
type Client struct {
	dir     string
	timeout time.Duration
	// waitingSince is the time of the oldest call made since the last incoming
	// message. Calls count from it, so a frozen manager costs one timeout in all.
	waitingSince atomic.Pointer[time.Time]
	pid          atomic.Int64

	mu     sync.Mutex
	conn   *Conn
	closed bool
}

// Connect reaches the manager of a runtime directory.
func Connect(ctx context.Context, dir string) (*Client, error) {
	c := &Client{dir: dir, timeout: 30 * time.Second}
	if d, err := time.ParseDuration(os.Getenv("TOOLCTL_MANAGER_TIMEOUT")); err == nil && d > 0 {
		c.timeout = d
	}
	c.pid.Store(-1)
	return c, c.Call(ctx, func(context.Context, *Conn) error { return nil })
}

// PID returns the manager's pid: 0 if it is outside our PID namespace, and -1 if unknown.
func (c *Client) PID() int { return int(c.pid.Load()) }

// Close ends the connection.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.conn.Close()
}

// Call runs call, and runs it again if the connection is lost meanwhile. If no
// reply comes in time, the error matches [backend.ErrSilent].
func (c *Client) Call(ctx context.Context, call func(context.Context, *Conn) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	since := new(time.Now())
	if earlier := c.waitingSince.Load(); earlier != nil {
		since = earlier
	}
	c.waitingSince.Store(since)
	ctx, cancel := context.WithDeadline(ctx, since.Add(c.timeout))
	defer cancel()
	for {
		conn, err := c.connection(ctx)
		if err == nil {
			if err = call(ctx, conn); isDisconnect(err) {
				conn.Close()
				continue
			}
		}
		// EAGAIN is a full listen queue.
		if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, syscall.EAGAIN) {
			if conn == nil {
				c.waitingSince.Store(nil) // no late reply will reset it
			}
			return fmt.Errorf("%w (systemd, in %s): %w", backend.ErrSilent, c.dir, err)
		}
		if !errors.Is(err, context.Canceled) {
			c.waitingSince.Store(nil)
		}
		return err
	}
}

// connection dials if there is no connection, and waits out a daemon-reexec.
func (c *Client) connection(ctx context.Context) (*Conn, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for !c.closed {
		if c.conn != nil && c.conn.Connected() {
			return c.conn, nil
		}
		conn, err := c.dial(ctx, "systemd/private", false)
		wasThere := c.conn != nil || errors.Is(err, syscall.ECONNREFUSED) || isDisconnect(err)
		if err != nil && ctx.Err() == nil && !errors.Is(err, syscall.EAGAIN) {
			var busErr error
			if conn, busErr = c.dial(ctx, "bus", true); !errors.Is(busErr, fs.ErrNotExist) {
				err = busErr
			}
		}
		if err == nil {
			c.conn = conn
			return conn, nil
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", c.PID())); !wasThere || string(name) != "systemd\n" {
			return nil, fmt.Errorf("no systemd user manager answers: %w", err)
		}
		time.Sleep(pollInterval)
	}
	return nil, errors.New("the connection to the user manager has been closed")
}

func (c *Client) dial(ctx context.Context, name string, isBus bool) (*Conn, error) {
	path := filepath.Join(c.dir, name)
	socket, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	if _, pid, err := proc.Peer(socket.(*net.UnixConn)); err == nil {
		c.pid.Store(int64(pid)) // the manager holds the bus's socket too
	}
	conn, err := c.open(ctx, socket, isBus)
	if err != nil {
		socket.Close()
		return nil, fmt.Errorf("find systemd on %s: %w", path, err)
	}
	return conn, nil
}

// isDisconnect includes what a message bus answers for a peer that has left it.
func isDisconnect(err error) bool {
	closed := []error{io.EOF, io.ErrUnexpectedEOF, net.ErrClosed, dbus.ErrClosed, syscall.ECONNRESET, syscall.EPIPE}
	return slices.ContainsFunc(closed, func(target error) bool { return errors.Is(err, target) }) ||
		IsError(err, "NoReply") || IsError(err, "NameHasNoOwner") || IsError(err, "ServiceUnknown")
}

// IsError reports whether err is a D-Bus error whose name ends in name, such as "NoSuchUnit".
func IsError(err error, name string) bool {
	answer, ok := errors.AsType[dbus.Error](err)
	return ok && strings.HasSuffix(answer.Name, "."+name)
}
