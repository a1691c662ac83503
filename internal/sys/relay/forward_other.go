//go:build !linux

package relay

import "net"

func forward(dst, src net.Conn) error { return copyBuffered(dst, src) }
