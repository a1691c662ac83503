package fdstore

import (
	"errors"
	"io"
	"math"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// A restart replaces the keeper, so the client holds the store in between. Each
// keeper that connects swaps its entries for the client's: the old one as it
// ends, and the new one as it begins.

const (
	socketName  = "store.sock"
	swapTimeout = 2 * time.Second
	// A frame is a kind, the length of the name, and room for the longest one.
	frameSize = 2 + 255
)

// The kinds of frame.
const (
	frameEnd = iota
	framePolled
	frameNotPolled
)

func socketIn(dir instance.Dir) string { return filepath.Join(string(dir), socketName) }

// Hold keeps the store between two keepers, until release is called. The caller
// has the operation lock.
func Hold(dir instance.Dir) (release func(), err error) {
	Tidy(dir)
	path, err := dir.SocketPath(socketName)
	if err != nil {
		return nil, err
	}
	if path != socketIn(dir) { // the directory is too deep for a socket
		err = os.Symlink(path, socketIn(dir))
	}
	listener, listenErr := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
	if listenErr != nil {
		Tidy(dir)
		return nil, errors.Join(err, listenErr)
	}
	_ = os.Chmod(path, 0o600) // its directory is private in any case
	go func() {
		held := &Store{Limit: math.MaxInt}
		defer held.Clear()
		for conn, err := listener.AcceptUnix(); err == nil; conn, err = listener.AcceptUnix() {
			_ = held.swap(conn, false) // the keeper reports a failure
		}
	}()
	return func() { listener.Close(); Tidy(dir) }, nil
}

// Tidy removes the socket of Hold, which a killed client may have left.
func Tidy(dir instance.Dir) {
	if target, err := os.Readlink(socketIn(dir)); err == nil {
		dir.RemoveSocket(target)
	}
	os.Remove(socketIn(dir))
}

// Swap exchanges the entries for those of a client that is restarting the
// daemon. Without such a client it does nothing.
func (s *Store) Swap(dir instance.Dir) error {
	path := socketIn(dir)
	if info, err := os.Lstat(path); err != nil {
		return nil
	} else if info.Mode()&os.ModeSymlink != 0 {
		path, _ = os.Readlink(path)
	}
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil // the client has ended
	}
	return s.swap(conn, true)
}

func (s *Store) swap(conn *net.UnixConn, sendFirst bool) (err error) {
	defer conn.Close()
	if uid, _, err := proc.Peer(conn); err != nil || uid != os.Geteuid() {
		return errors.New("the socket is another user's")
	}
	_ = conn.SetDeadline(time.Now().Add(swapTimeout))
	give := func() error { return s.Use(func(entries []Entry) error { return send(conn, entries) }) }
	if sendFirst {
		err = give()
	}
	received, receiveErr := receive(conn)
	if !sendFirst {
		err = give()
	}
	s.Clear()
	for _, entry := range received {
		s.Add(entry)
	}
	return errors.Join(err, receiveErr)
}

// send waits for the receipt of each descriptor. macOS shuts down a socket that is
// closed while it is still on its way, and fails a send into a nearly full buffer.
func send(conn *net.UnixConn, entries []Entry) (err error) {
	for _, entry := range entries {
		frame := [frameSize]byte{framePolled, byte(len(entry.Name))}
		if copy(frame[2:], entry.Name); entry.NoPoll {
			frame[0] = frameNotPolled
		}
		entry.control(func(fd int) { _, _, err = conn.WriteMsgUnix(frame[:], unix.UnixRights(fd), nil) })
		if err == nil {
			_, err = conn.Read(frame[:1])
		}
		if err != nil {
			return err
		}
	}
	_, err = conn.Write(make([]byte, frameSize))
	return err
}

func receive(conn *net.UnixConn) (entries []Entry, err error) {
	frame, control := make([]byte, frameSize), make([]byte, unix.CmsgSpace(4))
	for {
		n, controlLen, _, _, err := conn.ReadMsgUnix(frame, control)
		if err == nil {
			_, err = io.ReadFull(conn, frame[n:])
		}
		if err != nil || frame[0] == frameEnd {
			return entries, err
		}
		headers, _ := unix.ParseSocketControlMessage(control[:controlLen])
		for _, header := range headers {
			fds, _ := unix.ParseUnixRights(&header)
			for _, fd := range fds {
				name := string(frame[2:][:frame[1]])
				entries = append(entries, Entry{Name: name, File: os.NewFile(uintptr(fd), name), NoPoll: frame[0] == frameNotPolled})
			}
		}
		if _, err := conn.Write(frame[:1]); err != nil {
			return entries, err
		}
	}
}
