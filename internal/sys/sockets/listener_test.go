package sockets

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
)

func listen(t *testing.T, s Socket, admit func() (func(), bool)) net.Listener {
	t.Helper()
	l, err := Listen(s, admit)
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func acceptOne(t *testing.T, l net.Listener) net.Conn {
	t.Helper()
	conn, err := l.Accept()
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// converse checks that the two are connected, and that the server can half-close.
func converse(t *testing.T, client, server net.Conn) {
	t.Helper()
	_, _ = io.WriteString(server, "hello")
	must(t, server.(interface{ CloseWrite() error }).CloseWrite())
	if got, err := io.ReadAll(client); string(got) != "hello" || err != nil {
		t.Errorf("the client got %q, %v", got, err)
	}
}

func TestAdmissionLastsUntilClose(t *testing.T) {
	set := bindKinds(t)
	for _, s := range set {
		open := 0
		l := listen(t, s, func() (func(), bool) {
			open++
			return func() { open-- }, s.pending()
		})
		client, server := dial(t, s), acceptOne(t, l)
		converse(t, client, server)
		if _, splices := server.(syscall.Conn); !splices || open != 1 || l.Addr().String() != s.Address.String() {
			t.Errorf("%T from %s, with %d admitted", server, l.Addr(), open)
		}
		server.Close()
		server.Close()
		if open != 0 {
			t.Errorf("%d admitted after Close", open)
		}
		must(t, set.SetBlocking())
		if nonBlocking(t, s) {
			t.Error("SetBlocking left O_NONBLOCK")
		}
	}
}

func TestRefusedClientWaitsForTheSuccessor(t *testing.T) {
	for _, s := range bindKinds(t) {
		asked, ended := make(chan struct{}), make(chan error)
		leaving := listen(t, s, func() (func(), bool) {
			close(asked)
			return nil, false
		})
		go func() {
			_, err := leaving.Accept()
			ended <- err
		}()
		client := dial(t, s)
		<-asked
		must(t, leaving.Close())
		if err := <-ended; !errors.Is(err, net.ErrClosed) || !s.Intact() {
			t.Errorf("Accept gave %v; intact: %v", err, s.Intact())
		}
		converse(t, client, acceptOne(t, listen(t, s, nil)))
	}
}

func TestLostRaceReleasesAtOnce(t *testing.T) {
	s := bind(t, "s", newPath(t))
	released, ended := make(chan struct{}), make(chan error)
	l := listen(t, s, func() (func(), bool) {
		Set{s}.Reject()
		return func() { close(released) }, true
	})
	go func() {
		_, err := l.Accept()
		ended <- err
	}()
	dial(t, s)
	<-released
	must(t, l.Close())
	if err := <-ended; !errors.Is(err, net.ErrClosed) {
		t.Errorf("Accept gave %v", err)
	}
}

func TestAcceptRetriesWhenDescriptorsRunOut(t *testing.T) {
	s := bind(t, "s", newPath(t))
	var usual syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
	restore := func() { must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual)) }
	defer restore()
	var tries atomic.Int32
	l := listen(t, s, func() (func(), bool) {
		if tries.Add(1) == 3 {
			restore()
		}
		return func() {}, true
	})
	// macOS drops the connection whose accept fails, so three wait.
	for range 3 {
		_, _ = io.WriteString(dial(t, s), "x")
	}
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 3, Max: usual.Max}))
	if n, err := acceptOne(t, l).Read(make([]byte, 1)); n != 1 || tries.Load() != 3 {
		t.Errorf("after %d tries, read %d: %v", tries.Load(), n, err)
	}
}
