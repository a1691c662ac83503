package supervisor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/relay"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Conn is a connection to a daemon, after the handshake. While it is open the
// daemon is not idle. If the daemon is replaced, the next request goes to the new
// one; a request that may have been run is never sent again. Concurrent requests
// run one after another.
type Conn struct {
	busy   chan struct{}
	redial func(context.Context) (*wire.Conn, Result, error) // nil if it may not

	mu     sync.Mutex
	link   *wire.Conn // nil after a failure
	result Result
	closed bool
}

func newConn(link *wire.Conn, result Result, redial func(context.Context) (*wire.Conn, Result, error)) *Conn {
	return &Conn{busy: make(chan struct{}, 1), link: link, result: result, redial: redial}
}

// Connect does what [Supervisor.Start] does, and returns a connection.
func (s *Supervisor) Connect(ctx context.Context) (*Conn, error) {
	if s.spec.Task != nil {
		return nil, errors.New("a task takes no connections; use Start")
	}
	return open(ctx, func(ctx context.Context) (*wire.Conn, Result, error) {
		outcome, err := s.daemon.Reach(ctx, execute.Goal{Use: true})
		result, err := s.result(ctx, outcome, err)
		return outcome.Conn, result, err
	})
}

// Attach connects to the daemon if it runs, stale or not, and otherwise returns
// [ErrNotRunning]. It is for commands that only read.
func (s *Supervisor) Attach(ctx context.Context) (*Conn, error) { return open(ctx, s.attach) }

func open(ctx context.Context, dial func(context.Context) (*wire.Conn, Result, error)) (*Conn, error) {
	link, result, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	return newConn(link, result, dial), nil
}

func (s *Supervisor) attach(ctx context.Context) (*wire.Conn, Result, error) {
	for deadline := time.Now().Add(s.spec.StopTimeout + s.spec.StartTimeout); ; {
		before, _ := s.dir.Lease()
		seen, err := s.in.Observe(ctx, true)
		state := seen.Record.State
		switch {
		case err != nil:
		case seen.Held && state == instance.Unresponsive, time.Now().After(deadline):
			err = ErrUnresponsive
		case !seen.Held && before.Reason == instance.Restart:
			err = observe.Sleep(ctx, 5*time.Millisecond) // between two holders there is nobody to ask
		case !seen.Held || state == instance.Listening || state == instance.Failed:
			err = ErrNotRunning
		case !state.Serving():
			s.in.AwaitChange(ctx, seen, deadline)
		case !seen.Record.Contract.Serves(s.spec.Contract):
			err = public(s.daemon.SkewError(seen.Record))
		default:
			return seen.Conn, Result{Action: Adopted, Status: s.describe(seen.Record, true)}, nil
		}
		if seen.Close(); err != nil {
			return nil, Result{}, err
		}
	}
}

// Result says how the connection was last made, and to what.
func (c *Conn) Result() Result {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.result
}

// Close closes the connection, and leaves the daemon running.
func (c *Conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	if link := c.link; link != nil {
		c.link = nil
		return link.Close()
	}
	return nil
}

// hangUp returns once the daemon no longer counts the connection as a use.
func (c *Conn) hangUp() {
	if link := c.link; link != nil && link.CloseWrite() == nil {
		_ = link.SetReadDeadline(time.Now().Add(time.Second))
		_ = link.Await()
	}
}

// Ping returns nil once the daemon has answered.
func (c *Conn) Ping(ctx context.Context) error {
	_, err := c.request(ctx, wire.Request{Op: wire.OpPing})
	return err
}

// Call sends req to the handler that the daemon has registered for method, and
// returns its answer. The handler's own error comes back as a [*CallError].
func Call[Resp, Req any](ctx context.Context, c *Conn, method string, req Req) (resp Resp, err error) {
	body, err := json.Marshal(req)
	if err != nil {
		return resp, err
	}
	answer, err := c.request(ctx, wire.Request{Op: wire.OpCall, Method: method, Body: body})
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		return resp, &CallError{Method: method, Message: refusal.Message, Code: CallCode(refusal.Code)}
	} else if err != nil {
		return resp, err
	}
	if err := json.Unmarshal(answer.Body, &resp); err != nil {
		return resp, fmt.Errorf("the answer to %s does not fit: %w", method, err)
	}
	return resp, nil
}

// maxResends bounds the daemons that one request is offered to.
const maxResends = 20

func (c *Conn) request(ctx context.Context, req wire.Request) (wire.Response, error) {
	select {
	case c.busy <- struct{}{}:
		defer func() { <-c.busy }()
	case <-ctx.Done():
		return wire.Response{}, ctx.Err()
	}
	for resends := 0; ; resends++ {
		link, err := c.current(ctx)
		if err != nil {
			return wire.Response{}, err
		}
		resp, err := observe.Exchange(ctx, link, req)
		unsent := errors.Is(err, observe.ErrUnsent) || wire.Is(err, wire.Leaving)
		if unsent || ctx.Err() != nil || err != nil && resp.Error == nil && !errors.Is(err, wire.ErrTooLarge) {
			link.Close()
			c.mu.Lock()
			c.link = nil
			c.mu.Unlock()
		}
		if !unsent || resends == maxResends || ctx.Err() != nil {
			return resp, err
		}
	}
}

func (c *Conn) current(ctx context.Context) (*wire.Conn, error) {
	c.mu.Lock()
	link, closed := c.link, c.closed
	c.mu.Unlock()
	switch {
	case closed:
		return nil, net.ErrClosed
	case link != nil:
		return link, nil
	case c.redial == nil:
		return nil, ErrNotRunning
	}
	link, result, err := c.redial(ctx)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		link.Close()
		return nil, net.ErrClosed
	}
	c.link, c.result = link, result
	return link, nil
}

// Dial starts the daemon if need be, and opens a byte stream to the socket of
// the given name. With no name it goes to a native daemon's Listener, or to a
// hosted program's only socket or its port. Dial tries again across a restart
// that drops the socket, so it suits an HTTP or gRPC transport. For a UDP socket,
// each Read and Write is one datagram.
func (s *Supervisor) Dial(ctx context.Context, socket string) (net.Conn, error) {
	names := s.spec.SocketNames()
	if socket == "" && !s.spec.Native && len(names) == 1 {
		socket = names[0]
	}
	address, declared := s.spec.Sockets[socket]
	switch {
	case socket != "" && !declared:
		return nil, fmt.Errorf("it has no socket %q; its sockets are %q", socket, names)
	case socket == "" && !s.spec.Native && len(names) > 1:
		return nil, fmt.Errorf("it has several sockets; name one of %q", names)
	case socket == "" && !s.spec.Native && s.spec.Port.Min == 0 && s.spec.Ready.Kind != toolctl.ProbeSocket:
		return nil, errors.New("it has no socket or port to connect to; declare one")
	}
	conn, err := s.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if socket == "" && s.spec.Native {
		if _, err := conn.request(ctx, wire.Request{Op: wire.OpStream}); err != nil {
			return nil, err
		}
		stream := conn.link
		if conn.link = nil; stream == nil {
			return nil, ctx.Err()
		}
		return stream, nil
	}
	for deadline := time.Now().Add(s.spec.StartTimeout); ; {
		var stream net.Conn
		switch status := conn.Result().Status; {
		case declared:
			stream, err = sockets.Dial(ctx, cmp.Or(toolctl.Address(status.Sockets[socket]), address))
		case s.spec.Ready.Kind == toolctl.ProbeSocket:
			stream, err = sockets.Dial(ctx, toolctl.Address(s.spec.Ready.Target))
		default:
			stream, err = sockets.DialPort(ctx, status.Port)
		}
		if err == nil || time.Now().After(deadline) {
			return stream, err
		}
		// A ping finds the next daemon if this one has gone.
		if err := errors.Join(observe.Sleep(ctx, 10*time.Millisecond), conn.Ping(ctx)); err != nil {
			return nil, err
		}
	}
}

// Stdio is the front for "ssh host tool stdio". It dials as [Supervisor.Dial]
// does, and relays in and out until the daemon closes the stream. The end of in
// is passed on as a half-close, and out gets nothing but the daemon's bytes.
func (s *Supervisor) Stdio(ctx context.Context, socket string, in io.Reader, out io.Writer) error {
	stream, err := s.Dial(ctx, socket)
	if err != nil {
		return err
	}
	defer stream.Close()
	if _, datagrams := stream.(*net.UDPConn); datagrams {
		return errors.New("its socket is UDP, which carries no stream; name another socket")
	}
	return relay.Stdio(ctx, stream, in, out)
}
