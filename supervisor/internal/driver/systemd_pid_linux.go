package driver

import (
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/units"
)

// systemdPID returns the manager's pid, or zero if it has none in our namespace.
func systemdPID() (int, error) {
	dir, err := units.RuntimeDir()
	if err != nil {
		return 0, err
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if unix.Connect(fd, &unix.SockaddrUnix{Name: filepath.Join(dir, "systemd", "private")}) != nil {
		// The manager holds the bus's socket too.
		if err := unix.Connect(fd, &unix.SockaddrUnix{Name: filepath.Join(dir, "bus")}); err != nil {
			return 0, err
		}
	}
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return int(peer.Pid), nil
}
