package sdunit

import (
	"cmp"
	"net"

	"golang.org/x/sys/unix"
)

// peerPID returns the listener's pid, or zero if it has none in our namespace.
func peerPID(conn net.Conn) (int, error) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	closed := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := cmp.Or(closed, err); err != nil {
		return 0, err
	}
	return int(peer.Pid), nil
}
