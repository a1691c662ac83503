package sockets

import (
	"errors"
	"net/netip"
)

// listeners is not available: the format of macOS's table is private.
func listeners(uint16) ([]netip.Addr, error) { return nil, errors.ErrUnsupported }
