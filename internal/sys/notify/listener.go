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

// maxBatch bounds what Drain reads, in case a sender never stops. It is more
// than a socket's queue holds.
const maxBatch = 1024

// Listener receives the messages of a hosted program.
type Listener struct {
	conn     *net.UnixConn
	raw      syscall.RawConn
	path     string
	node     fs.FileInfo
	closing  chan struct{}
	once     sync.Once
	receiver sync.WaitGroup
	messages func() <-chan Message

	// mu spans the reading and handling of a message, which keeps them in order.
	mu            sync.Mutex
	handle        func(Message)
	data, control []byte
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
	l := &Listener{conn: conn, path: path, node: node, closing: make(chan struct{})}
	l.raw, _ = conn.SyscallConn() // it fails only for a nil connection
	_ = l.raw.Control(askForSender)
	l.messages = sync.OnceValue(l.serveChannel)
	return l, nil
}

// Serve has handle called, in order, with each message that says something known.
func (l *Listener) Serve(handle func(Message)) {
	l.handle, l.data, l.control = handle, make([]byte, maxDatagram), make([]byte, syscall.CmsgSpace(4*maxRights))
	l.receiver.Go(func() {
		for l.raw.Read(l.receive) == nil {
		}
	})
}

// Drain returns once the messages that were sent before it have been handled.
func (l *Listener) Drain() {
	_ = l.raw.Control(func(fd uintptr) { // a closed listener has none
		for i := 0; i < maxBatch && l.receive(fd); i++ {
		}
	})
}

// Messages is Serve with a channel, which is closed by Close.
func (l *Listener) Messages() <-chan Message { return l.messages() }

func (l *Listener) serveChannel() <-chan Message {
	messages := make(chan Message, 16)
	l.Serve(func(m Message) {
		select {
		case messages <- m:
		case <-l.closing:
		}
	})
	go func() { l.receiver.Wait(); close(messages) }()
	return messages
}

// receive handles one datagram. It returns false if none waits.
func (l *Listener) receive(fd uintptr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	n, controlLen, flags, _, err := syscall.Recvmsg(int(fd), l.data, l.control, receiveFlags)
	if errors.Is(err, syscall.EAGAIN) {
		return false
	} else if err != nil {
		time.Sleep(10 * time.Millisecond) // out of descriptors or memory
		return true
	}
	m, known := parse(string(l.data[:min(n, len(l.data))]))
	known = known && flags&syscall.MSG_TRUNC == 0
	headers, _ := syscall.ParseSocketControlMessage(l.control[:controlLen])
	for _, header := range headers {
		m.Sender = max(m.Sender, senderIn(&header))
		fds, _ := syscall.ParseUnixRights(&header)
		for _, fd := range fds {
			if m.mainPIDFD {
				m.MainPID = pidOf(fd)
			}
			if known && m.Store {
				syscall.CloseOnExec(fd)
				m.Files = append(m.Files, os.NewFile(uintptr(fd), m.Name))
			} else {
				syscall.Close(fd) // the sender of a barrier waits for just that
			}
		}
	}
	if known {
		l.handle(m)
	}
	return true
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
