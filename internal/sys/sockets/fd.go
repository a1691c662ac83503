package sockets

import (
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

func duplicate(file *os.File) (dup int, err error) {
	err = files.WithFD(file, func(fd int) error {
		dup, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	return dup, err
}

// openCloseOnExec returns the descriptor from open, which must not block, with
// close-on-exec set before any child can start. macOS has no flag for that.
func openCloseOnExec(open func() (int, error)) (int, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := open()
	if err == nil {
		syscall.CloseOnExec(fd)
	}
	return fd, err
}

// accept takes a connection from a non-blocking socket.
func accept(listener int) (int, error) {
	return openCloseOnExec(func() (int, error) {
		fd, _, err := syscall.Accept(listener)
		return fd, err
	})
}

// poll waits until one of fds is readable, for ever if millis is negative.
func poll(millis int, fds ...int) (bool, error) {
	watched := make([]unix.PollFd, len(fds))
	for i, fd := range fds {
		watched[i] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	}
	n, err := files.RetryEINTR(func() (int, error) { return unix.Poll(watched, millis) })
	return n > 0, err
}

func readable(fd int) bool {
	ready, _ := poll(0, fd)
	return ready
}

// AwaitHangUp returns once the peer has closed conn, however much is left to
// read, or once a read would fail for its deadline or a Close. It reads nothing.
func AwaitHangUp(conn *net.UnixConn) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Read(func(fd uintptr) bool {
		// macOS reports a hang-up only to those who ask for POLLIN.
		watched := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
		_, _ = files.RetryEINTR(func() (int, error) { return unix.Poll(watched, 0) })
		return watched[0].Revents&(unix.POLLHUP|unix.POLLERR) != 0
	})
}

func closeAll(fds []int) {
	for _, fd := range fds {
		unix.Close(fd)
	}
}
