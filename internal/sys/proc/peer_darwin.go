package proc

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socketInfo is socket_fdinfo, from <sys/proc_info.h>.
type socketInfo struct {
	_      [160]byte
	handle uint64
	_      [88]byte
	kind   int32
	_      int32
	// peer is the other end's handle for a Unix socket. For TCP it is the remote
	// and the local port, each in an int and in network order.
	peer [8]byte
	_    [520]byte
}

func holdsPeer(_ net.Conn, fd int, processes []ID) (bool, error) {
	const kindUnix = 3
	ours, ok := socketOf(os.Getpid(), fd)
	if !ok {
		return false, errors.New("proc_pidfdinfo has failed")
	}
	return slices.ContainsFunc(processes, func(id ID) bool {
		return slices.ContainsFunc(socketFDs(id.PID), func(fd int) bool {
			theirs, ok := socketOf(id.PID, fd)
			if !ok || theirs.kind != ours.kind {
				return false
			} else if ours.kind == kindUnix {
				return binary.NativeEndian.Uint64(theirs.peer[:]) == ours.handle
			}
			return slices.Equal(theirs.peer[:4], ours.peer[4:]) && slices.Equal(theirs.peer[4:], ours.peer[:4])
		})
	}), nil
}

// socketOf is proc_pidfdinfo with PROC_PIDFDSOCKETINFO.
func socketOf(pid, fd int) (info socketInfo, ok bool) {
	const sysProcInfo, call, flavor = 336, 3, 3
	_, _, errno := unix.Syscall6(sysProcInfo, call, uintptr(pid), flavor, uintptr(fd), uintptr(unsafe.Pointer(&info)), unsafe.Sizeof(info))
	return info, errno == 0
}

// socketFDs returns the descriptors of a process that are sockets.
func socketFDs(pid int) (fds []int) {
	const listFDs, typeSocket = 1, 2
	type entry struct{ fd, kind int32 }
	list := make([]entry, 256)
	n := pidInfo(pid, listFDs, 0, list)
	for ; n == len(list); n = pidInfo(pid, listFDs, 0, list) {
		list = make([]entry, 4*n)
	}
	for _, e := range list[:n] {
		if e.kind == typeSocket {
			fds = append(fds, int(e.fd))
		}
	}
	return fds
}
