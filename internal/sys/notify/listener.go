package notify

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

const (
	// maxDatagram is systemd's limit too. A longer message is dropped whole.
	maxDatagram = 4096
	// maxRights is the most descriptors that a datagram carries on any system.
	maxRights = 512
)

// Listener receives the messages of a hosted program.
type Listener struct {
	conn     *net.UnixConn
	path     string
	node     fs.FileInfo
	messages chan Message
	closing  chan struct{}
	once     sync.Once
	receiver sync.WaitGroup
}

// Listen binds a socket at path, which belongs in a private directory. It
// replaces a socket that an earlier listener left there.
func Listen(path string) (*Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		_ = os.Remove(path) // the bind reports what is still in the way
	}
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Net: "unixgram", Name: path})
	if err != nil {
		return nil, fmt.Errorf("create the notify socket: %w", err)
	}
	node, err := os.Lstat(path)
	if err = errors.Join(err, os.Chmod(path, 0o600)); err != nil {
		conn.Close()
		return nil, fmt.Errorf("create the notify socket: %w", err)
	}
	_ = conn.SetReadBuffer(256 << 10) // the default on macOS holds only 4 kB
	l := &Listener{conn: conn, path: path, node: node, messages: make(chan Message, 16), closing: make(chan struct{})}
	l.receiver.Go(l.receive)
	return l, nil
}

// Messages delivers, in order, each message that says something known. It is
// closed by Close.
func (l *Listener) Messages() <-chan Message { return l.messages }

func (l *Listener) receive() {
	defer close(l.messages)
	data, control := make([]byte, maxDatagram), make([]byte, syscall.CmsgSpace(4*maxRights))
	for {
		n, controlLen, flags, _, err := l.conn.ReadMsgUnix(data, control)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // out of descriptors or memory
			continue
		}
		closeRights(control[:controlLen])
		m := parse(string(data[:min(n, len(data))]))
		if flags&syscall.MSG_TRUNC != 0 || m == (Message{}) {
			continue
		}
		select {
		case l.messages <- m:
		case <-l.closing:
			return
		}
	}
}

// closeRights closes descriptors that were sent along. The sender of a barrier
// waits for just that.
func closeRights(control []byte) {
	headers, _ := syscall.ParseSocketControlMessage(control)
	for _, header := range headers {
		fds, _ := syscall.ParseUnixRights(&header)
		for _, fd := range fds {
			syscall.Close(fd)
		}
	}
}

// Close stops listening and removes the socket, unless a later listener has taken
// its path. Closing twice is harmless.
func (l *Listener) Close() (err error) {
	l.once.Do(func() {
		if now, statErr := os.Lstat(l.path); statErr == nil && os.SameFile(now, l.node) {
			err = files.Remove(l.path)
		}
		close(l.closing)
		err = errors.Join(err, l.conn.Close())
		l.receiver.Wait()
	})
	return err
}
