package sockets

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
)

// answerTimeout is how long loopback may take to refuse a connection. A listener whose backlog is
// full does not answer.
const answerTimeout = time.Second

// PickPort returns a free port in r: prefer if it is one, or else one at random.
// It returns 0 if r asks for none.
func PickPort(r toolctl.Port, prefer int) (int, error) {
	if r.Min <= prefer && prefer <= r.Max && prefer > 0 && PortFree(prefer) {
		return prefer, nil
	}
	return PickOtherPort(r, prefer)
}

// PickOtherPort is PickPort for any port but one.
func PickOtherPort(r toolctl.Port, except int) (int, error) {
	if r == (toolctl.Port{}) {
		return 0, nil
	}
	if r.Min < 1 || r.Min > r.Max || r.Max > math.MaxUint16 {
		return 0, fmt.Errorf("%d-%d is not a range of ports from 1 to 65535", r.Min, r.Max)
	}
	count := r.Max - r.Min + 1
	first := rand.IntN(count)
	for i := range count {
		if port := r.Min + (first+i)%count; port != except && PortFree(port) {
			return port, nil
		}
	}
	if count == 1 {
		return 0, fmt.Errorf("port %d: %w: another program listens there; stop it, or choose another port", r.Min, syscall.EADDRINUSE)
	}
	return 0, fmt.Errorf("other programs listen on every port from %d to %d; stop one, or widen the range", r.Min, r.Max)
}

// PortFree reports whether nothing listens on the port, on loopback or on all
// addresses. It asks by connecting: a trial bind would fail on TIME_WAIT, and
// could make a program's own bind fail.
func PortFree(port int) bool {
	err := tryConnect(port)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		err = tryConnect(port) // this process may have been the slow one
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

func tryConnect(port int) error {
	ctx, cancel := context.WithTimeout(context.Background(), answerTimeout)
	defer cancel()
	conn, err := DialPort(ctx, port)
	if err == nil {
		conn.Close()
	}
	return err
}

// DialPort connects to a port on 127.0.0.1, or else on ::1.
func DialPort(ctx context.Context, port int) (net.Conn, error) {
	if port < 1 || port > math.MaxUint16 {
		return nil, fmt.Errorf("%d is not a port from 1 to 65535", port)
	}
	conn, err := dialTCP(ctx, netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), uint16(port)))
	if err == nil {
		return conn, nil
	}
	conn, err6 := dialTCP(ctx, netip.AddrPortFrom(netip.IPv6Loopback(), uint16(port)))
	if timeout, ok := errors.AsType[net.Error](err6); err6 == nil || ok && timeout.Timeout() && errors.Is(err, syscall.ECONNREFUSED) {
		return conn, err6
	}
	return nil, err // the IPv6 error is useless on a machine without IPv6
}

// Dial connects to a socket's address. A wildcard address is reached on loopback.
func Dial(ctx context.Context, addr toolctl.Address) (net.Conn, error) {
	if addr.Network() == "unix" {
		var dialer net.Dialer
		conn, err := dialer.DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: string(addr)})
		if err != nil {
			return nil, err
		}
		return conn, nil
	}
	at, err := addr.AddrPort()
	if err != nil {
		return nil, err
	}
	if addr.Network() == "udp" {
		return net.Dial("udp", at.String()) // it sends nothing, so it cannot block
	}
	if at.Addr().IsUnspecified() {
		return DialPort(ctx, int(at.Port()))
	}
	return dialTCP(ctx, at)
}

// InUse reports whether some program has a socket at addr.
func InUse(ctx context.Context, addr toolctl.Address) bool {
	if addr.Network() == "udp" {
		return errors.Is(TryBind(addr), syscall.EADDRINUSE)
	}
	conn, err := Dial(ctx, addr)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// dialTCP guards against a socket that is given the very port it dials, and so connects to itself.
// Closed in the usual way it would leave the port in TIME_WAIT, where the program cannot bind it.
// So SO_LINGER is zero until the peer is known to be another socket.
func dialTCP(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptLinger(int(fd), syscall.SOL_SOCKET, syscall.SO_LINGER, &syscall.Linger{Onoff: 1})
		})
	}}
	conn, err := dialer.DialTCP(ctx, "tcp", netip.AddrPort{}, to)
	if err != nil {
		return nil, err
	}
	if local, ok := conn.LocalAddr().(*net.TCPAddr); ok && local.AddrPort() == to {
		conn.Close()
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: local, Err: syscall.ECONNREFUSED}
	}
	_ = conn.SetLinger(-1) // fails only if the peer has reset it already
	return conn, nil
}
