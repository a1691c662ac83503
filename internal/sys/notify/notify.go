// Package notify speaks both ends of the sd_notify protocol. It neither reads
// nor changes the environment.
package notify

import (
	"errors"
	"net"
	"strings"
	"syscall"
	"time"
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

// Message is what one datagram said.
type Message struct {
	Ready           bool    // READY=1
	Stopping        bool    // STOPPING=1
	Watchdog        bool    // WATCHDOG=1
	WatchdogTrigger bool    // WATCHDOG=trigger
	Status          *string // STATUS=, which may be empty; nil if not sent
}

// parse ignores what it does not know, as the protocol asks.
func parse(datagram string) Message {
	var m Message
	// Some senders count the NUL that ends a C string.
	for line := range strings.SplitSeq(strings.TrimSuffix(datagram, "\x00"), "\n") {
		switch line {
		case "READY=1":
			m.Ready = true
		case "STOPPING=1":
			m.Stopping = true
		case "WATCHDOG=1":
			m.Watchdog = true
		case "WATCHDOG=trigger":
			m.WatchdogTrigger = true
		}
		if status, ok := strings.CutPrefix(line, "STATUS="); ok {
			m.Status = &status
		}
	}
	return m
}
