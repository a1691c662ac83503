// Package sockets holds listening sockets as plain descriptors.
//
// Holding one accepts nothing, and leaves alone the O_NONBLOCK flag, which every
// process that has the socket shares.
package sockets

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Socket is a listening socket, or a bound UDP socket. It comes from Bind, FromFD or Receive.
type Socket struct {
	Name    string
	Address toolctl.Address
	File    *os.File

	node node
}

// node identifies the file of a Unix socket, which fstat on the socket does not.
type node struct {
	Device uint64 `json:"device"`
	Inode  uint64 `json:"inode"`
}

// nodeAt returns the zero node unless addr is the path of a socket.
func nodeAt(addr toolctl.Address) node {
	var stat unix.Stat_t
	if addr.Network() != "unix" || unix.Stat(string(addr), &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFSOCK {
		return node{}
	}
	return node{uint64(stat.Dev), stat.Ino} //nolint:unconvert // Dev is narrower on macOS
}

// Intact reports whether clients still reach s at its address. A path is lost
// once it is deleted or replaced.
func (s Socket) Intact() bool {
	return s.Address.Network() != "unix" || s.node != node{} && s.node == nodeAt(s.Address)
}

// Bind listens at addr. For a path it creates the parent directories, replaces
// a socket on which nobody listens, and admits only this user. If another
// program listens at addr, the error matches syscall.EADDRINUSE.
func Bind(name string, addr toolctl.Address) (Socket, error) {
	bind := bindIP
	if addr.Network() == "unix" {
		bind = bindUnix
	}
	fd, err := bind(addr)
	if errors.Is(err, unix.EADDRINUSE) {
		return Socket{}, fmt.Errorf("listen on %s: %w: another program listens there; stop it, or choose another address", addr.Canonical(), err)
	} else if err != nil {
		return Socket{}, fmt.Errorf("listen on %s: %w", addr.Canonical(), err)
	}
	return Socket{name, addr, os.NewFile(uintptr(fd), name), nodeAt(addr)}, nil
}

func bindIP(addr toolctl.Address) (int, error) {
	fd, err := openCloseOnExec(func() (int, error) { return openIP(addr) })
	if err == nil && addr.Network() == "tcp" {
		return startListening(fd)
	}
	return fd, err
}

// TryBind checks that a TCP or UDP address is free, without ever listening: a
// client that connected now would be reset.
func TryBind(addr toolctl.Address) error {
	// A child that is forked meanwhile would keep the address bound until its exec.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := openIP(addr)
	if err == nil {
		unix.Close(fd)
	}
	return err
}

// openIP returns a socket that is bound to a TCP or UDP address.
func openIP(addr toolctl.Address) (int, error) {
	at, err := addr.AddrPort()
	if err != nil {
		return -1, err
	}
	ip, port := at.Addr().Unmap(), int(at.Port())
	family, to := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: ip.As16(), Port: port})
	if ip.Is4() {
		family, to = unix.AF_INET, &unix.SockaddrInet4{Addr: ip.As4(), Port: port}
	}
	kind := unix.SOCK_STREAM
	if addr.Network() == "udp" {
		kind = unix.SOCK_DGRAM
	}
	fd, err := bindNew(family, kind, func(fd int) error {
		if kind == unix.SOCK_STREAM { // on UDP it would let two programs share the port
			if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
				return err
			}
		}
		return unix.Bind(fd, to)
	})
	switch {
	case errors.Is(err, unix.EACCES) && port < 1024:
		err = fmt.Errorf("%w: ports below 1024 need privileges; choose a higher one", err)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		err = fmt.Errorf("%w: this machine does not have the address %s", err, ip)
	}
	return fd, err
}

func bindUnix(addr toolctl.Address) (int, error) {
	path := string(addr)
	if len(path) > platform.MaxSocketPath {
		return -1, fmt.Errorf("the path has %d bytes and a socket's may have %d; choose a shorter one", len(path), platform.MaxSocketPath)
	}
	if err := files.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return -1, err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return -1, errors.New("a file that is not a socket is in the way; move it, or choose another path")
	}
	if err := RemoveAbandoned(path); err != nil {
		return -1, err
	}
	bind := func(fd int) error {
		// Linux creates the file with this mode. Elsewhere the chmod below is in
		// time, since nobody can connect before the listen.
		_ = unix.Fchmod(fd, 0o600)
		if err := unix.Bind(fd, &unix.SockaddrUnix{Name: path}); err != nil {
			return err
		}
		return os.Chmod(path, 0o600)
	}
	fd, err := openCloseOnExec(func() (int, error) { return bindNew(unix.AF_UNIX, unix.SOCK_STREAM, bind) })
	if err != nil {
		return -1, err
	}
	return startListening(fd)
}

// Abandoned reports whether path is the file of a socket that has been closed. It makes no
// connection, which could start a daemon: a live stream socket rejects a datagram socket with
// another error.
func Abandoned(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.Dial("unixgram", path)
	if err == nil {
		conn.Close()
	}
	return errors.Is(err, unix.ECONNREFUSED)
}

// RemoveAbandoned removes path if it is Abandoned.
func RemoveAbandoned(path string) error {
	if !Abandoned(path) {
		return nil
	}
	return files.Remove(path)
}

// bindNew returns a socket that bind has given its address. The caller holds ForkLock.
func bindNew(family, kind int, bind func(fd int) error) (int, error) {
	fd, err := unix.Socket(family, kind, 0)
	if err != nil {
		return -1, err
	}
	if err := bind(fd); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// startListening closes fd if it fails.
func startListening(fd int) (int, error) {
	if err := unix.Listen(fd, platform.Backlog); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// FromFD takes over an inherited descriptor, and keeps it from children. A Unix
// socket is taken to own the file that its path names now. After an error the
// descriptor is as it was.
func FromFD(name string, fd int) (Socket, error) {
	local, err := unix.Getsockname(fd)
	if err != nil {
		return Socket{}, fmt.Errorf("descriptor %d (%q) is not a socket: %w", fd, name, err)
	}
	if !listens(fd) {
		return Socket{}, fmt.Errorf("descriptor %d (%q) is not a listening stream socket or a UDP socket", fd, name)
	}
	var addr toolctl.Address
	switch local := local.(type) {
	case *unix.SockaddrUnix:
		addr = toolctl.Address(local.Name)
	case *unix.SockaddrInet4:
		addr = toolctl.Address(netip.AddrPortFrom(netip.AddrFrom4(local.Addr), uint16(local.Port)).String())
	case *unix.SockaddrInet6:
		addr = toolctl.Address(netip.AddrPortFrom(netip.AddrFrom16(local.Addr), uint16(local.Port)).String())
	default:
		return Socket{}, fmt.Errorf("descriptor %d (%q) is neither a TCP nor a Unix socket", fd, name)
	}
	if isUDP(fd) {
		addr = "udp://" + addr
	}
	syscall.CloseOnExec(fd)
	socket := Socket{name, addr, os.NewFile(uintptr(fd), name), nodeAt(addr)}
	if addr.Network() == "unix" && Abandoned(string(addr)) {
		socket.node = node{} // the file is some later socket's
	}
	return socket, nil
}

func listens(fd int) bool {
	if kind, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE); err != nil || kind != unix.SOCK_STREAM {
		return isUDP(fd)
	}
	if on, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN); err == nil {
		return on != 0
	}
	// macOS does not report it. At least a connected socket can be ruled out.
	_, err := unix.Getpeername(fd)
	return err != nil
}
