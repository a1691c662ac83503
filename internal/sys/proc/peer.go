package proc

import (
	"fmt"
	"net"
	"syscall"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// HoldsPeer reports whether one of the processes has the other end of a TCP or
// Unix connection open. None has until the connection is accepted.
func HoldsPeer(conn net.Conn, processes []ID) (held bool, err error) {
	raw, ok := conn.(syscall.Conn)
	if !ok {
		return false, fmt.Errorf("a %T has no descriptor", conn)
	}
	err = files.WithFD(raw, func(fd int) (err error) {
		held, err = holdsPeer(conn, fd, processes)
		return err
	})
	if err != nil {
		return false, fmt.Errorf("cannot find out which process has accepted a connection: %w", err)
	}
	return held, nil
}
