package fdstore

import (
	"errors"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func pair(t *testing.T) (a, b *net.UnixConn) {
	var conns [2]*net.UnixConn
	for i, fd := range must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)) {
		file := os.NewFile(uintptr(fd), "pair")
		conns[i] = must(net.FileConn(file)).(*net.UnixConn)
		file.Close()
		t.Cleanup(func() { conns[i].Close() })
	}
	return conns[0], conns[1]
}

func count(s *Store) (n int) {
	_ = s.Use(func(entries []Entry) error { n = len(entries); return nil })
	return n
}

func TestSendWaitsUntilADescriptorHasArrived(t *testing.T) {
	conn, _ := pair(t)
	file := must(os.Open(os.DevNull))
	defer file.Close()
	_ = conn.SetDeadline(time.Now().Add(20 * time.Millisecond))
	if err := send(conn, []Entry{{Name: "a", File: file}}); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("nobody has read it, and send gave %v", err)
	}
}

func TestListenerIsStoredOnce(t *testing.T) {
	s := &Store{Limit: 9}
	defer s.Clear()
	for range 2 {
		listener := must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
		defer listener.Close()
		s.Add(Entry{File: must(listener.File())})
		s.Add(Entry{File: must(listener.File())})
	}
	if n := count(s); n != 2 {
		t.Errorf("two listeners gave %d entries", n)
	}
}

func TestHalfClosedConnectionStays(t *testing.T) {
	s := &Store{Limit: 9}
	defer s.Clear()
	ours, theirs := pair(t)
	s.Add(Entry{File: must(ours.File())})
	if err := theirs.CloseWrite(); err != nil || count(s) != 1 {
		t.Errorf("it was dropped while its peer still reads: %v", err)
	}
	if theirs.Close(); count(s) != 0 {
		t.Error("it stays after its peer has closed")
	}
}
