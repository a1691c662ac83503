package toolctl

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Address is where a socket listens: a port ("8080", on loopback), an IP
// address and port ("0.0.0.0:8080", "[::1]:8080", "localhost:8080"), or the
// absolute path of a Unix socket. With "udp://" before a port, or an IP address
// and port, it is a UDP socket.
type Address string

const udpScheme = "udp://"

// Network returns "unix", "udp" or "tcp".
func (a Address) Network() string {
	switch {
	case strings.HasPrefix(string(a), "/"):
		return "unix"
	case strings.HasPrefix(string(a), udpScheme):
		return "udp"
	}
	return "tcp"
}

// String returns the form that net.Dial takes: the path, or a literal IP
// address and port.
func (a Address) String() string {
	if addr, err := a.AddrPort(); err == nil {
		return addr.String()
	}
	return string(a)
}

// Canonical is equal for all spellings of one address, and is one of them. It is
// String, with "udp://" before a UDP address.
func (a Address) Canonical() string {
	if a.Network() == "udp" {
		return udpScheme + strings.TrimPrefix(a.String(), udpScheme)
	}
	return a.String()
}

// AddrPort parses a TCP or UDP address.
func (a Address) AddrPort() (netip.AddrPort, error) {
	text := strings.TrimPrefix(string(a), udpScheme)
	if _, err := strconv.Atoi(text); err == nil {
		text = "127.0.0.1:" + text
	} else if port, ok := strings.CutPrefix(text, "localhost:"); ok {
		text = "127.0.0.1:" + port
	}
	addr, err := netip.ParseAddrPort(text)
	if err != nil || addr.Port() == 0 || addr.Addr().Zone() != "" {
		if a.Network() == "udp" {
			return addr, fmt.Errorf(`%q is not a UDP address; write an IP address and a port from 1 to 65535, such as "udp://127.0.0.1:8125"`, string(a))
		}
		return addr, fmt.Errorf(`%q is not an address; write a port from 1 to 65535, an IP address and port such as "127.0.0.1:8080" or "[::1]:8080", or a path`, string(a))
	}
	return addr, nil
}

func (a Address) validate() error {
	if a.Network() != "unix" {
		_, err := a.AddrPort()
		return err
	}
	if len(a) > platform.MaxSocketPath {
		return fmt.Errorf("the path %q has %d bytes and a socket's may have %d; choose a shorter one", string(a), len(a), platform.MaxSocketPath)
	}
	if strings.HasSuffix(string(a), "/") {
		return errors.New("a socket's path cannot end in a slash; name a file")
	}
	return checkText(string(a))
}

func (s Spec) hasStreamSocket() bool {
	return slices.ContainsFunc(s.SocketNames(), func(name string) bool { return s.Sockets[name].Network() != "udp" })
}
