package proc

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

func holdsPeer(conn net.Conn, fd int, processes []ID) (bool, error) {
	inode, err := peerInode(conn, fd)
	if errors.Is(err, unix.ENOENT) { // it has been closed
		return false, nil
	} else if err != nil || inode == 0 {
		return false, err
	}
	link := "socket:[" + strconv.FormatUint(uint64(inode), 10) + "]"
	return slices.ContainsFunc(processes, func(id ID) bool {
		fds, _ := numberedEntries(procPath(id.PID, "fd")) // it may have ended
		return slices.ContainsFunc(fds, func(fd int) bool {
			target, _ := os.Readlink(procPath(id.PID, "fd/"+strconv.Itoa(fd)))
			return target == link
		})
	}), nil
}

// The requests of sock_diag(7).
type (
	inetDiagRequest struct {
		family, protocol, _, _ uint8
		states                 uint32
		port, remotePort       [2]byte
		address, remoteAddress [16]byte
		_                      uint32
		cookie                 uint64
	}
	unixDiagRequest struct {
		family, _           uint8
		_                   uint16
		states, inode, show uint32
		cookie              uint64
	}
)

const anyState, noCookie = ^uint32(0), ^uint64(0)

// peerInode returns the inode of a connection's other end, or 0 until that is accepted.
func peerInode(conn net.Conn, fd int) (uint32, error) {
	if ours, ok := conn.LocalAddr().(*net.TCPAddr); ok {
		return tcpInode(conn.RemoteAddr().(*net.TCPAddr), ours)
	}
	const showPeer, peerAttribute, attributes = 4, 2, 16
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return 0, err
	}
	answer, err := sockDiag(unixDiagRequest{family: unix.AF_UNIX, states: anyState, inode: uint32(st.Ino), show: showPeer, cookie: noCookie})
	if len(answer) < attributes+8 || binary.NativeEndian.Uint16(answer[attributes+2:]) != peerAttribute {
		return 0, err
	}
	return binary.NativeEndian.Uint32(answer[attributes+4:]), nil
}

func tcpInode(local, remote *net.TCPAddr) (uint32, error) {
	const listening, inodeOffset = 10, 68
	request := inetDiagRequest{family: unix.AF_INET6, protocol: unix.IPPROTO_TCP, states: anyState, cookie: noCookie}
	if local.IP.To4() != nil {
		request.family = unix.AF_INET
	}
	binary.BigEndian.PutUint16(request.port[:], uint16(local.Port))
	binary.BigEndian.PutUint16(request.remotePort[:], uint16(remote.Port))
	copy(request.address[:], local.AddrPort().Addr().Unmap().AsSlice())
	copy(request.remoteAddress[:], remote.AddrPort().Addr().Unmap().AsSlice())
	answer, err := sockDiag(request)
	// Where there is no such connection, the kernel answers with the listener.
	if len(answer) < inodeOffset+4 || answer[1] == listening {
		return 0, err
	}
	return binary.NativeEndian.Uint32(answer[inodeOffset:]), nil
}

// sockDiag asks the kernel about one socket.
func sockDiag[R inetDiagRequest | unixDiagRequest](request R) ([]byte, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return nil, os.NewSyscallError("open a netlink socket", err)
	}
	defer unix.Close(fd)
	header := unix.NlMsghdr{Len: uint32(unix.SizeofNlMsghdr + binary.Size(request)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	message, _ := binary.Append(nil, binary.NativeEndian, header) // both have a fixed size
	message, _ = binary.Append(message, binary.NativeEndian, request)
	if _, err := unix.Write(fd, message); err != nil {
		return nil, os.NewSyscallError("sock_diag", err)
	}
	buffer := make([]byte, 4096)
	n, err := unix.Read(fd, buffer)
	if err != nil {
		return nil, os.NewSyscallError("sock_diag", err)
	}
	answers, err := syscall.ParseNetlinkMessage(buffer[:n])
	if err != nil || len(answers) == 0 {
		return nil, err
	}
	if answers[0].Header.Type == unix.NLMSG_ERROR {
		return nil, os.NewSyscallError("sock_diag", syscall.Errno(-int32(binary.NativeEndian.Uint32(answers[0].Data))))
	}
	return answers[0].Data, nil
}
