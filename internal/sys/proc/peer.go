package proc

import (
	"fmt"
	"net"
)

// Peer returns the user and process at the other end of conn. The pid is 0 if
// the kernel cannot tell: the peer is in another pid namespace or, on macOS,
// has hung up. A client sees whoever made the socket listen, which may be a
// service manager.
func Peer(conn *net.UnixConn) (uid, pid int, err error) {
	raw, err := conn.SyscallConn()
	if err == nil {
		if failed := raw.Control(func(fd uintptr) { uid, pid, err = peerOf(int(fd)) }); failed != nil {
			err = failed
		}
	}
	if err != nil {
		return -1, 0, fmt.Errorf("identify the socket's peer: %w", err)
	}
	return uid, pid, nil
}
