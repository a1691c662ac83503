package toolctl

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strconv"
	"strings"
)

// Address is where a socket listens: a port ("8080", on loopback), an IP
// address and port ("0.0.0.0:8080", "[::1]:8080", "localhost:8080"), or the
// absolute path of a Unix socket.
type Address string

// Network returns "unix" for a path and "tcp" otherwise.
func (a Address) Network() string {
	if strings.HasPrefix(string(a), "/") {
		return "unix"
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

// AddrPort parses a TCP address.
func (a Address) AddrPort() (netip.AddrPort, error) {
	text := string(a)
	if _, err := strconv.Atoi(text); err == nil {
		text = "127.0.0.1:" + text
	} else if port, ok := strings.CutPrefix(text, "localhost:"); ok {
		text = "127.0.0.1:" + port
	}
	addr, err := netip.ParseAddrPort(text)
	if err != nil || addr.Port() == 0 || addr.Addr().Zone() != "" {
		return addr, fmt.Errorf(`%q is not an address; write a port from 1 to 65535, an IP address and port such as "127.0.0.1:8080" or "[::1]:8080", or a path`, string(a))
	}
	return addr, nil
}

func (a Address) validate() error {
	if a.Network() == "tcp" {
		_, err := a.AddrPort()
		return err
	}
	limit := 107
	if runtime.GOOS == "darwin" {
		limit = 103
	}
	if len(a) > limit {
		return fmt.Errorf("the path %q has %d bytes and a socket's may have %d; choose a shorter one", string(a), len(a), limit)
	}
	if strings.HasSuffix(string(a), "/") {
		return errors.New("a socket's path cannot end in a slash; name a file")
	}
	return checkText(string(a))
}
