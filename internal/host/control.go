package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// clientTimeout is how long a client may take over its hello, or over one frame.
const clientTimeout = 30 * time.Second

// control is the private socket on which the holder answers.
type control struct {
	socket   sockets.Socket
	listener net.Listener
}

func (e *Engine) listen() error {
	e.control.stopListening(e.cfg.Dir)
	path, err := e.cfg.Dir.SocketPath("control.sock")
	if err != nil {
		return err
	}
	socket, err := sockets.Bind("control", toolctl.Address(path))
	if err != nil {
		return err
	}
	listener, err := sockets.Listen(socket, nil)
	if err != nil {
		socket.File.Close()
		return err
	}
	e.control.socket, e.control.listener, e.record.Control = socket, listener, path
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go e.serveConn(wire.NewConn(conn.(*net.UnixConn)))
		}
	}()
	return nil
}

func (c *control) stopListening(dir instance.Dir) {
	if c.listener == nil {
		return
	}
	c.listener.Close()
	if c.socket.Intact() {
		dir.RemoveSocket(string(c.socket.Address))
	}
	c.socket.File.Close()
	c.listener = nil
}

// session is one client's connection.
type session struct {
	*Engine
	conn   *wire.Conn
	pid    int
	client *wire.Hello
	// release ends the client's use of the daemon. It is nil for one that only looks.
	release func()
	// handedOver says that the connection now belongs to the application.
	handedOver bool
}

func (e *Engine) serveConn(conn *wire.Conn) {
	uid, pid, err := proc.Peer(conn.UnixConn)
	if err != nil || uid != os.Geteuid() {
		conn.Close()
		return
	}
	if e.cfg.AfterClient != nil {
		defer e.cfg.AfterClient()
	}
	s := &session{Engine: e, conn: conn, pid: pid}
	defer context.AfterFunc(e.open, func() { conn.Close() })()
	for s.next() {
	}
	if !s.handedOver {
		conn.Close()
		if s.release != nil {
			s.release()
		}
	}
}

// next answers one request, and reports whether another may follow.
func (s *session) next() bool {
	if s.client != nil && !s.awaitRequest() {
		return false
	}
	_ = s.conn.SetDeadline(time.Now().Add(clientTimeout))
	req, err := wire.Receive[wire.Request](s.conn)
	if err != nil {
		if !errors.Is(err, io.EOF) {
			s.send(wire.Refuse(wire.BadRequest, err.Error()))
		}
		return false
	}
	_ = s.conn.SetDeadline(time.Time{})
	if s.client == nil && req.Op != wire.OpHello {
		s.send(wire.Refuse(wire.BadRequest, "a connection starts with hello"))
		return false
	}
	return s.answer(req)
}

// awaitRequest waits between requests. When the holder ends, a client that uses
// it is told so instead, and thus knows that its next request was not run.
func (s *session) awaitRequest() bool {
	if s.release == nil {
		return s.conn.Await() == nil
	}
	stop := context.AfterFunc(s.ctx, func() { _ = s.conn.SetReadDeadline(time.Unix(1, 0)) })
	err := s.conn.Await()
	if !stop() {
		s.send(wire.Refuse(wire.Leaving, "the daemon is stopping"))
		return false
	}
	return err == nil
}

func (s *session) send(resp wire.Response) bool {
	_ = s.conn.SetWriteDeadline(time.Now().Add(clientTimeout))
	err := wire.Send(s.conn, resp)
	if errors.Is(err, wire.ErrTooLarge) {
		err = wire.Send(s.conn, wire.Refuse(wire.Failed, fmt.Sprintf("the answer is too large: %v", err)))
	}
	_ = s.conn.SetWriteDeadline(time.Time{})
	return err == nil
}

// whileConnected returns a context that ends if the client hangs up. It takes
// the reading side of the connection until stop has returned.
func (s *session) whileConnected() (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(s.ctx))
	go func() {
		defer cancel()
		if s.conn.Await() == nil {
			// It has sent its next request already, so a read would not show the end of its input.
			sockets.AwaitHangUp(s.conn.UnixConn)
		}
	}()
	return ctx, func() {
		_ = s.conn.SetReadDeadline(time.Unix(1, 0))
		<-ctx.Done()
		_ = s.conn.SetReadDeadline(time.Time{})
	}
}
