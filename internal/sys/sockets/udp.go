package sockets

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func isUDP(fd int) bool {
	kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
	local, _ := unix.Getsockname(fd)
	return kind == unix.SOCK_DGRAM && udpAddr(local) != nil
}

func udpAddr(address unix.Sockaddr) *net.UDPAddr {
	switch a := address.(type) {
	case *unix.SockaddrInet4:
		return &net.UDPAddr{IP: a.Addr[:], Port: a.Port}
	case *unix.SockaddrInet6:
		addr := &net.UDPAddr{IP: a.Addr[:], Port: a.Port}
		if a.ZoneId != 0 {
			addr.Zone = fmt.Sprint(a.ZoneId)
		}
		return addr
	}
	return nil
}

// discard drops the datagrams that wait.
func discard(fd int) error {
	var scrap [1]byte
	for range maxRejected {
		if _, _, err := unix.Recvfrom(fd, scrap[:], unix.MSG_DONTWAIT); err != nil {
			return err
		}
	}
	return nil
}

// PacketConn serves a UDP Socket in this process.
type PacketConn struct {
	net.PacketConn
	raw     syscall.RawConn
	admit   func() (release func(), ok bool)
	stopped atomic.Bool
}

// ListenPacket is Listen for UDP. admit is asked before each datagram is read. If it
// refuses, the datagram stays for a successor and ReadFrom blocks until StopReading.
func ListenPacket(s Socket, admit func() (release func(), ok bool)) (*PacketConn, error) {
	conn, err := net.FilePacketConn(s.File)
	if err != nil {
		return nil, fmt.Errorf("serve the socket %q: %w", s.Name, err)
	}
	raw, _ := conn.(syscall.Conn).SyscallConn() // fails only for a nil connection
	return &PacketConn{PacketConn: conn, raw: raw, admit: admit}, nil
}

// StopReading makes ReadFrom fail with net.ErrClosed. Replies can still be written.
func (c *PacketConn) StopReading() {
	c.stopped.Store(true)
	_ = c.SetReadDeadline(time.Unix(1, 0)) // it may be closed already
}

// ReadFrom reads one datagram.
func (c *PacketConn) ReadFrom(p []byte) (n int, addr net.Addr, err error) {
	var from unix.Sockaddr
	waitErr := c.raw.Read(func(fd uintptr) bool {
		if err = net.ErrClosed; c.stopped.Load() {
			return true
		}
		if !readable(int(fd)) {
			return false
		}
		release, ok := c.admit()
		if !ok {
			return false
		}
		defer release()
		n, from, err = unix.Recvfrom(int(fd), p, unix.MSG_DONTWAIT)
		return !errors.Is(err, unix.EAGAIN) // another process was first
	})
	if waitErr != nil {
		if err = errors.Unwrap(waitErr); c.stopped.Load() {
			err = net.ErrClosed
		}
	}
	if err != nil {
		return 0, nil, &net.OpError{Op: "read", Net: "udp", Addr: c.LocalAddr(), Err: err}
	}
	return n, udpAddr(from), nil
}
