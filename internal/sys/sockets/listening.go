package sockets

import (
	"context"
	"net"
	"net/netip"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

var loopback4 = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Listening returns an address at which this machine accepts TCP connections to a
// port, on loopback if it can. Where the kernel lists its listeners, as Linux does,
// it makes no connection: some programs, such as debuggers, accept only one.
func Listening(port int) (netip.AddrPort, bool) {
	hosts, err := listeners(uint16(port))
	if err != nil || platform.MacOS {
		return answering(port)
	}
	for _, loopback := range []netip.Addr{loopback4, netip.IPv6Loopback()} {
		if slices.Contains(hosts, loopback) {
			return netip.AddrPortFrom(loopback, uint16(port)), true
		}
	}
	if len(hosts) == 0 {
		return netip.AddrPort{}, false
	}
	return netip.AddrPortFrom(hosts[0], uint16(port)), true
}

func answering(port int) (netip.AddrPort, bool) {
	ctx, cancel := context.WithTimeout(context.Background(), answerTimeout)
	defer cancel()
	conn, err := DialPort(ctx, port)
	if err != nil {
		return netip.AddrPort{}, false
	}
	defer conn.Close()
	remote, ok := conn.RemoteAddr().(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}, false
	}
	return netip.AddrPortFrom(remote.AddrPort().Addr().Unmap(), uint16(port)), true
}
