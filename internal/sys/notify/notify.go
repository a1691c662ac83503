// Package notify speaks both ends of the sd_notify protocol. It neither reads
// nor changes the environment.
package notify

import (
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// sendTimeout bounds the wait for a receiver whose queue is full.
const sendTimeout = 2 * time.Second

// Send sends state, such as "READY=1", to a value of NOTIFY_SOCKET: a path, or
// an abstract address that begins with '@'. An empty socket means that nobody
// listens, which is no error.
func Send(socket, state string) error {
	if socket == "" {
		return nil
	}
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Net: "unixgram", Name: socket})
	if err != nil {
		return err
	}
	defer conn.Close()
	if platform.MacOS {
		_ = conn.SetWriteBuffer(maxDatagram) // it bounds a datagram, and is half of this by default
	}
	if err := conn.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	for {
		// macOS refuses a datagram for a full queue, where Linux waits.
		if _, err := conn.Write([]byte(state)); !errors.Is(err, syscall.ENOBUFS) {
			return err
		}
		time.Sleep(5 * time.Millisecond)
	}
}
