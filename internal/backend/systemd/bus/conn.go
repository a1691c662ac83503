package bus

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	sd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

// Conn is one connection. It embeds go-systemd's client, and has the D-Bus
// connection beneath it for the few things that go-systemd cannot ask.
type Conn struct {
	*sd.Conn
	Raw *dbus.Conn
}

// open runs the D-Bus handshake. A message bus, unlike the manager's private
// socket, also needs a Hello and a subscription to the manager's signals.
func (c *Client) open(ctx context.Context, socket net.Conn, isBus bool) (*Conn, error) {
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	stream, err := authenticate(socket, c.timeout)
	if err != nil {
		return nil, err
	}
	raw, err := dbus.NewConn(stream,
		dbus.WithSignalHandler(dbus.NewSequentialSignalHandler()),
		dbus.WithIncomingInterceptor(func(*dbus.Message) { c.waitingSince.Store(nil) }),
		dbus.WithOutgoingInterceptor(func(msg *dbus.Message) { msg.Flags |= dbus.FlagNoAutoStart }))
	if err != nil {
		return nil, err
	}
	conn := &Conn{Raw: raw}
	if err = raw.Auth(nil); err == nil && isBus {
		err = raw.Hello()
	}
	if err == nil {
		// go-systemd asks for two connections, for calls and for signals. One serves both.
		conn.Conn, err = sd.NewConnection(func() (*dbus.Conn, error) { return raw, nil })
	}
	if err == nil && isBus {
		err = conn.Subscribe()
	}
	if err != nil {
		raw.Close()
	}
	return conn, err
}

// stream is an authenticated socket. godbus insists on a handshake of its own,
// which stream answers locally. That handshake takes three round trips and ends
// in an unanswered BEGIN, and the manager misses a first call that it reads
// together with BEGIN.
type stream struct {
	io.Reader
	socket  net.Conn
	timeout time.Duration
	begun   bool
}

func authenticate(socket net.Conn, timeout time.Duration) (*stream, error) {
	if _, err := fmt.Fprintf(socket, "\x00AUTH EXTERNAL %x\r\nBEGIN\r\n", strconv.Itoa(os.Geteuid())); err != nil {
		return nil, err
	}
	in := bufio.NewReaderSize(socket, 32<<10)
	answer, err := in.ReadSlice('\n')
	if err == nil && !bytes.HasPrefix(answer, []byte("OK ")) {
		err = fmt.Errorf("authentication was refused with %.40q", answer)
	}
	replies := strings.NewReader("REJECTED EXTERNAL\r\n" + string(answer))
	return &stream{Reader: io.MultiReader(replies, in), socket: socket, timeout: timeout}, err
}

func (s *stream) Write(data []byte) (n int, err error) {
	if !s.begun {
		s.begun = string(data) == "BEGIN\r\n"
		return len(data), nil
	}
	_ = s.socket.SetWriteDeadline(time.Now().Add(s.timeout)) // if it is closed, the write says so
	if n, err = s.socket.Write(data); err != nil {
		s.socket.Close() // part of a message may have been sent
	}
	return n, err
}

func (s *stream) Close() error { return s.socket.Close() }
