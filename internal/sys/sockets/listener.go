package sockets

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// acceptPause is the wait for descriptors or memory to come free.
const acceptPause = 20 * time.Millisecond

// Listen serves s in this process, and so makes it non-blocking. Closing the
// listener leaves s open and its path in place.
//
// When a connection waits, admit is asked before it is accepted. If admit
// refuses, the connection stays in the backlog for a successor and Accept blocks
// until Close. Otherwise release is called when the connection is closed, or at
// once if there was none after all. A nil admit admits all.
//
// Connections have the methods of a *net.TCPConn or *net.UnixConn.
func Listen(s Socket, admit func() (release func(), ok bool)) (net.Listener, error) {
	fd, err := duplicate(s.File)
	if err == nil {
		if err = unix.SetNonblock(fd, true); err != nil {
			unix.Close(fd)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("serve the socket %q: %w", s.Name, err)
	}
	l := &listener{file: os.NewFile(uintptr(fd), s.Name), admit: admit, closed: make(chan struct{})}
	if at, err := s.Address.AddrPort(); err == nil {
		l.addr = net.TCPAddrFromAddrPort(at)
	} else {
		l.addr = &net.UnixAddr{Net: "unix", Name: string(s.Address)}
	}
	l.raw, _ = l.file.SyscallConn() // fails only for a nil file
	return l, nil
}

type listener struct {
	file   *os.File
	raw    syscall.RawConn
	addr   net.Addr
	admit  func() (release func(), ok bool)
	closed chan struct{}
	once   sync.Once
}

func (l *listener) Addr() net.Addr { return l.addr }

func (l *listener) Close() (err error) {
	l.once.Do(func() {
		close(l.closed)
		err = l.file.Close()
	})
	return err
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		if err := l.raw.Read(func(fd uintptr) bool { return readable(int(fd)) }); err != nil {
			return nil, l.failure(err)
		}
		conn, err := l.admitOne()
		switch {
		case err == nil:
			return conn, nil
		case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR), errors.Is(err, unix.ECONNABORTED):
			// Another process was first, or the client gave up.
		case !l.waitForResources(err):
			return nil, l.failure(err)
		}
	}
}

func (l *listener) admitOne() (net.Conn, error) {
	if l.admit == nil {
		return l.take()
	}
	release, ok := l.admit()
	if !ok {
		<-l.closed
		return nil, net.ErrClosed
	}
	conn, err := l.take()
	switch conn := conn.(type) {
	case *net.TCPConn:
		return &tcpConn{conn, sync.OnceFunc(release)}, nil
	case *net.UnixConn:
		return &unixConn{conn, sync.OnceFunc(release)}, nil
	}
	release()
	return nil, err
}

func (l *listener) take() (net.Conn, error) {
	var fd int
	err := files.WithFD(l.file, func(listener int) (err error) {
		fd, err = accept(listener)
		return err
	})
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), l.file.Name())
	defer file.Close()
	for {
		// This needs a second descriptor, for which the client can wait.
		conn, err := net.FileConn(file)
		if err == nil {
			return conn, nil
		} else if !l.waitForResources(err) {
			return nil, unix.ECONNABORTED // one connection's error must not end the listener
		}
	}
}

// waitForResources pauses if err is a temporary lack of descriptors or memory, and reports whether
// to try again.
func (l *listener) waitForResources(err error) bool {
	var errno syscall.Errno
	if !errors.As(err, &errno) {
		return false
	}
	switch errno {
	case unix.EMFILE, unix.ENFILE, unix.ENOBUFS, unix.ENOMEM:
		select {
		case <-time.After(acceptPause):
			return true
		case <-l.closed:
		}
	}
	return false
}

func (l *listener) failure(err error) error {
	select {
	case <-l.closed:
		err = net.ErrClosed
	default:
	}
	return &net.OpError{Op: "accept", Net: l.addr.Network(), Addr: l.addr, Err: err}
}

type tcpConn struct {
	*net.TCPConn
	release func()
}

func (c *tcpConn) Close() error {
	defer c.release()
	return c.TCPConn.Close()
}

type unixConn struct {
	*net.UnixConn
	release func()
}

func (c *unixConn) Close() error {
	defer c.release()
	return c.UnixConn.Close()
}
