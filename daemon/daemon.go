package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Daemon is the running daemon. Its methods are safe for concurrent use.
type Daemon struct {
	cfg     Config
	spec    toolctl.Spec
	dir     instance.Dir
	engine  *host.Engine
	retry   policy.Retry
	reloads chan host.Reload
	hooks   sync.WaitGroup // the goroutines that may be in the caller's code
	// interrupted ends the handlers that are still running late in a stop.
	interrupted context.Context
	interrupt   context.CancelFunc

	mu       sync.Mutex
	handlers map[string]handler
	streams  *streamListener
	sockets  map[string]net.Listener
	packets  map[string]*sockets.PacketConn
	cleanups []func(context.Context) error
	hasData  bool
	err      error
}

type handler func(context.Context, json.RawMessage) wire.Response

// Handle answers the clients' calls of method with f, each in a goroutine of
// its own. Req and Resp travel as JSON of at most 4 MiB, and so does the text of
// an error. The context ends if the client hangs up, or halfway through the
// StopTimeout; a handler that waits for long should use [Daemon.UntilStopping].
// A panic in f is a crash of the daemon.
func Handle[Req, Resp any](d *Daemon, method string, f func(context.Context, Req) (Resp, error)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.handlers[method] = func(ctx context.Context, body json.RawMessage) wire.Response {
		var req Req
		if err := json.Unmarshal(body, &req); err != nil && len(body) > 0 {
			return wire.Refuse(wire.BadRequest, fmt.Sprintf("the request does not fit %s: %v", method, err))
		}
		resp, err := f(ctx, req)
		if err != nil {
			return d.refusal(method, err)
		}
		if body, err = json.Marshal(resp); err != nil {
			return wire.Refuse(wire.Failed, fmt.Sprintf("cannot send the answer to %s: %v", method, err))
		}
		return wire.Response{Body: body}
	}
}

// refusal passes a handler's error on to its client.
func (d *Daemon) refusal(method string, err error) wire.Response {
	switch stopping := d.engine.Context().Err() != nil; {
	case errors.Is(err, ErrRetry) && stopping:
		return wire.Refuse(wire.Leaving, err.Error())
	case errors.Is(err, ErrRetry): // the client would only come back here
		return wire.Refuse(wire.Failed, fmt.Sprintf("the handler of %s returned ErrRetry, but the daemon is not stopping", method))
	case errors.Is(err, context.Canceled) && stopping:
		return wire.Refuse(wire.Failed, fmt.Sprintf("the daemon stopped in the middle of %s: %v", method, err))
	}
	return wire.Refuse(wire.Failed, err.Error())
}

// ErrRetry is for a handler that has changed nothing to return once the daemon
// has begun to stop; see [Daemon.UntilStopping]. The client then asks the next daemon.
var ErrRetry = errors.New("the daemon is stopping")

func (d *Daemon) serve(ctx context.Context, conn *wire.Conn, req wire.Request) (wire.Response, func(release func())) {
	d.mu.Lock()
	handle, streams := d.handlers[req.Method], d.streams
	d.mu.Unlock()
	switch {
	case req.Op == wire.OpStream && streams == nil:
		return wire.Refuse(wire.Unknown, "this daemon takes no streams"), nil
	case req.Op == wire.OpStream:
		return streams.offer(ctx, conn)
	case handle == nil:
		return wire.Refuse(wire.Unknown, fmt.Sprintf("the daemon has no method %q", req.Method)), nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.interrupted, cancel)()
	return handle(ctx, req.Body), nil
}

// Listener yields the streams that clients open over the private control
// socket, after its handshake. Serve HTTP, gRPC or anything else on it. Call it
// before Start returns, since streams are refused until the first call. It is
// closed when the daemon begins to stop.
func (d *Daemon) Listener() net.Listener {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.streams == nil {
		d.streams = newStreamListener(d.engine.Record().Control)
		if d.engine.Context().Err() != nil {
			d.streams.Close()
		}
	}
	return d.streams
}

// Socket returns the listener for one of the Spec's Sockets. When the daemon
// begins to stop it is closed, and new connections wait for the next daemon.
func (d *Daemon) Socket(name string) (net.Listener, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if listener, ok := d.sockets[name]; ok {
		return listener, nil
	}
	return nil, d.wrongSocket(name, "is UDP; use PacketConn")
}

// PacketConn returns one of the Spec's UDP sockets. Each datagram restarts the
// idle timer. When the daemon begins to stop, ReadFrom fails with [net.ErrClosed]
// and new datagrams wait for the next daemon. Replies can still be written.
func (d *Daemon) PacketConn(name string) (net.PacketConn, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if conn, ok := d.packets[name]; ok {
		return conn, nil
	}
	return nil, d.wrongSocket(name, "is not UDP; use Socket")
}

func (d *Daemon) wrongSocket(name, problem string) error {
	if _, declared := d.spec.Sockets[name]; declared {
		return fmt.Errorf("the socket %q %s", name, problem)
	}
	return fmt.Errorf("there is no socket %q; the Spec declares %q", name, d.spec.SocketNames())
}

func (d *Daemon) listen() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.packets = map[string]*sockets.PacketConn{}
	for _, socket := range d.engine.Sockets() {
		if socket.Address.Network() == "udp" {
			conn, err := sockets.ListenPacket(socket, d.engine.Activity.Admit)
			if err != nil {
				return err
			}
			d.packets[socket.Name] = conn
			continue
		}
		listener, err := sockets.Listen(socket, d.engine.Activity.Admit)
		if err != nil {
			return err
		}
		d.sockets[socket.Name] = listener
	}
	return nil
}

func (d *Daemon) closeListeners() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, listener := range d.sockets {
		listener.Close()
	}
	for _, conn := range d.packets {
		conn.StopReading()
	}
	if d.streams != nil {
		d.streams.Close()
	}
}

func (d *Daemon) closePacketConns() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, conn := range d.packets {
		conn.Close()
	}
}

// DataDir returns a private directory for the daemon's own files, which stay
// when it stops. If the directory is deleted, the daemon ends.
func (d *Daemon) DataDir() (string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.hasData {
		if err := files.MakePrivate(d.dir.Data()); err != nil {
			return "", err
		}
		d.engine.Bind(d.dir.Data())
		d.hasData = true
	}
	return d.dir.Data(), nil
}

// WorkerDir returns the directory in which to register the daemon's workers
// with package spawn, so that a stop that kills workers finds them.
func (d *Daemon) WorkerDir() string { return d.dir.Workers() }

// Spec returns the daemon's settings with their defaults: those of its launcher,
// or Config.Spec if it was run by hand. Do not change its maps and slices.
func (d *Daemon) Spec() toolctl.Spec { return d.spec }

// Port returns the port that was picked from the Spec's Port for the daemon to
// bind, or zero if it has none.
func (d *Daemon) Port() int { return d.engine.Record().Port }

// ExtendStart keeps the StartTimeout from passing within the given time, for a
// Start that is slow and making progress. It can be called again and again.
func (d *Daemon) ExtendStart(within time.Duration) {
	if !d.engine.Record().Served {
		d.engine.Amend(func(r *instance.Record) { r.Deadline = time.Now().Add(within) })
		d.engine.PublishDeadline()
	}
}

// SetStatus publishes a line of text for "systemctl status" and for clients.
func (d *Daemon) SetStatus(text string) { d.engine.SetText(text) }

// Hold keeps the daemon from being idle until release is called.
func (d *Daemon) Hold() (release func()) {
	if release, ok := d.engine.Activity.Admit(); ok {
		return release
	}
	return func() {}
}

// OnStop adds a function that runs once the last request has been answered, or
// Start has failed. They run in reverse order, as deferred calls do, with a
// context that ends shortly before the StopTimeout.
func (d *Daemon) OnStop(f func(context.Context) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cleanups = append(d.cleanups, f)
}

// UntilStopping returns a context that also ends when the daemon begins to stop,
// with the cause [ErrRetry]. A handler that is safe to run again returns
// [context.Cause] of it, and not the error of whatever was waiting on it.
func (d *Daemon) UntilStopping(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(d.engine.Context(), func() { cancel(ErrRetry) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}
