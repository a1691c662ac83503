package daemon

import (
	"context"
	"net"
	"sync"

	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// streamListener hands control connections to the application.
type streamListener struct {
	addr net.UnixAddr
	// offers carries a channel that will yield a connection. The client gets its
	// answer only once Accept has taken that, so no stream is lost to a Close.
	offers chan chan net.Conn
	closed chan struct{}
	close  func()
}

func newStreamListener(path string) *streamListener {
	l := &streamListener{addr: net.UnixAddr{Net: "unix", Name: path}, offers: make(chan chan net.Conn), closed: make(chan struct{})}
	l.close = sync.OnceFunc(func() { close(l.closed) })
	return l
}

func (l *streamListener) offer(ctx context.Context, conn *wire.Conn) (wire.Response, func(release func())) {
	pending := make(chan net.Conn, 1)
	select {
	case l.offers <- pending:
		return wire.Response{}, func(release func()) { pending <- &stream{Conn: conn, release: release} }
	case <-l.closed:
	case <-ctx.Done():
	}
	return wire.Refuse(wire.Leaving, "the daemon takes no more streams"), nil
}

func (l *streamListener) Accept() (net.Conn, error) {
	select {
	case pending := <-l.offers:
		return <-pending, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *streamListener) Close() error {
	l.close()
	return nil
}

func (l *streamListener) Addr() net.Addr { return &l.addr }

// stream counts as a use of the daemon until it is closed.
type stream struct {
	*wire.Conn
	release func()
}

func (s *stream) Close() error {
	defer s.release()
	return s.Conn.Close()
}
