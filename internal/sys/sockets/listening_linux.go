package sockets

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// From sock_diag(7) and <linux/inet_diag.h>.
const (
	sockDiagByFamily = 20
	stateListen      = 10
	attributeV6Only  = 11
	diagRequestSize  = 56 // inet_diag_req_v2
	diagMessageSize  = 72 // inet_diag_msg
)

// listeners returns the addresses that listen on a TCP port, with loopback in place
// of a wildcard. It asks sock_diag, since /proc/net/tcp takes milliseconds to read.
func listeners(port uint16) (hosts []netip.Addr, err error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		found, err := dumpListeners(fd, family, port)
		if err != nil {
			return nil, err
		}
		hosts = append(hosts, found...)
	}
	return hosts, nil
}

func dumpListeners(fd int, family byte, port uint16) (hosts []netip.Addr, err error) {
	request := make([]byte, unix.SizeofNlMsghdr+diagRequestSize)
	binary.NativeEndian.PutUint32(request, uint32(len(request)))
	binary.NativeEndian.PutUint16(request[4:], sockDiagByFamily)
	binary.NativeEndian.PutUint16(request[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
	body := request[unix.SizeofNlMsghdr:]
	body[0], body[1] = family, unix.IPPROTO_TCP
	binary.NativeEndian.PutUint32(body[4:], 1<<stateListen)
	binary.BigEndian.PutUint16(body[8:], port)
	if _, err := unix.Write(fd, request); err != nil {
		return nil, err
	}
	for buf := make([]byte, 8<<10); ; {
		n, err := unix.Read(fd, buf)
		if err != nil {
			return nil, err
		}
		messages, err := syscall.ParseNetlinkMessage(buf[:n])
		if err != nil {
			return nil, err
		}
		for _, m := range messages {
			switch {
			case m.Header.Type == unix.NLMSG_DONE && len(m.Data) >= 4 && binary.NativeEndian.Uint32(m.Data) == 0:
				return hosts, nil
			case m.Header.Type != sockDiagByFamily || len(m.Data) < diagMessageSize:
				return nil, errors.New("the kernel does not list TCP sockets")
			case binary.BigEndian.Uint16(m.Data[4:]) == port:
				hosts = append(hosts, reachedAt(m.Data))
			}
		}
	}
}

// reachedAt reads where the socket of an inet_diag_msg can be reached.
func reachedAt(message []byte) netip.Addr {
	host := netip.AddrFrom16([16]byte(message[8:24])).Unmap()
	if message[0] == unix.AF_INET {
		host = netip.AddrFrom4([4]byte(message[8:12]))
	}
	if !host.IsUnspecified() {
		return host
	}
	for rest := message[diagMessageSize:]; len(rest) > unix.SizeofNlAttr; {
		if binary.NativeEndian.Uint16(rest[2:]) == attributeV6Only && rest[unix.SizeofNlAttr] != 0 {
			return netip.IPv6Loopback()
		}
		aligned := (int(binary.NativeEndian.Uint16(rest)) + 3) &^ 3
		rest = rest[min(max(aligned, unix.SizeofNlAttr), len(rest)):]
	}
	return loopback4
}
