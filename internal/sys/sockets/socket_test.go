package sockets

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// unusedPort returns a port on which nothing listens. Linux lets a socket that
// does not listen keep it from being given to another process, and yet lets Bind
// have it.
func unusedPort(t testing.TB) int {
	fd, err := openCloseOnExec(func() (int, error) { return unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0) })
	must(t, err)
	if runtime.GOOS == "linux" {
		t.Cleanup(func() { unix.Close(fd) })
	} else {
		defer unix.Close(fd)
	}
	must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	must(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := unix.Getsockname(fd)
	must(t, err)
	return bound.(*unix.SockaddrInet4).Port
}

func newPath(t testing.TB) toolctl.Address {
	return toolctl.Address(filepath.Join(testenv.ShortDir(t), "run", "s"))
}

func bind(t testing.TB, name string, addr toolctl.Address) Socket {
	t.Helper()
	s, err := Bind(name, addr)
	must(t, err)
	t.Cleanup(Set{s}.Close)
	return s
}

// bindKinds returns a TCP and a Unix socket.
func bindKinds(t testing.TB) Set {
	return Set{bind(t, "tcp", toolctl.Address(strconv.Itoa(unusedPort(t)))), bind(t, "unix", newPath(t))}
}

func dial(t *testing.T, s Socket) net.Conn {
	t.Helper()
	conn, err := Dial(t.Context(), s.Address)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	return conn
}

func flags(t *testing.T, s Socket, which int) (value int) {
	t.Helper()
	must(t, files.WithFD(s.File, func(fd int) (err error) {
		value, err = unix.FcntlInt(uintptr(fd), which, 0)
		return err
	}))
	return value
}

func nonBlocking(t *testing.T, s Socket) bool { return flags(t, s, unix.F_GETFL)&unix.O_NONBLOCK != 0 }

func inherit(t *testing.T, s Socket) Socket {
	t.Helper()
	fd, err := unix.Dup(int(s.File.Fd()))
	must(t, err)
	inherited, err := FromFD(s.Name, fd)
	must(t, err)
	t.Cleanup(Set{inherited}.Close)
	return inherited
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want an error with %q", err, words)
	}
}

func TestBindRefusesWhatIsTaken(t *testing.T) {
	for _, s := range bindKinds(t) {
		_, err := Bind("twin", s.Address)
		wantError(t, err, "another program listens there")
		dial(t, s)
	}
	file := filepath.Join(testenv.ShortDir(t), "file")
	must(t, os.WriteFile(file, []byte("data"), 0o600))
	_, err := Bind("s", toolctl.Address(file))
	wantError(t, err, "not a socket")
	if data, _ := os.ReadFile(file); string(data) != "data" {
		t.Error("the file was lost")
	}
	_, err = Bind("s", toolctl.Address(file+strings.Repeat("x", 100)))
	wantError(t, err, "choose a shorter one")
	_, err = Bind("s", "0")
	wantError(t, err, "not an address")
}

func TestBindReplacesALeftoverPrivately(t *testing.T) {
	defer unix.Umask(unix.Umask(0))
	path := newPath(t)
	Set{bind(t, "dead", path)}.Close()
	dial(t, bind(t, "new", path))
	for name, want := range map[string]os.FileMode{string(path): 0o600, filepath.Dir(string(path)): 0o700} {
		if info, err := os.Stat(name); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
}

func TestIPv6(t *testing.T) {
	port := unusedPort(t)
	s, err := Bind("v6", toolctl.Address("[::1]:"+strconv.Itoa(port)))
	if errors.Is(err, unix.EADDRNOTAVAIL) || errors.Is(err, unix.EAFNOSUPPORT) {
		testenv.Skip(t, "this machine has no IPv6 loopback")
	}
	must(t, err)
	defer s.File.Close()
	dial(t, s)
	if got := inherit(t, s).Address; got != s.Address || PortFree(port) {
		t.Errorf("inherited as %s; free: %v", got, PortFree(port))
	}
}

func TestFromFD(t *testing.T) {
	for _, s := range bindKinds(t) {
		got := inherit(t, s)
		if got.Address.String() != s.Address.String() || !got.Intact() || flags(t, got, unix.F_GETFD)&unix.FD_CLOEXEC == 0 {
			t.Errorf("%s was inherited as %+v", s.Address, got)
		}
		conn, err := dial(t, s).(interface{ File() (*os.File, error) }).File()
		must(t, err)
		_, err = FromFD("conn", int(conn.Fd()))
		wantError(t, err, "not a listening")
		must(t, conn.Close())
	}
	_, err := FromFD("closed", 9999)
	wantError(t, err, "not a socket")
}

func TestUnlinkKeepsANewerSocket(t *testing.T) {
	path := newPath(t)
	old := bind(t, "old", path)
	inherited := inherit(t, old)
	must(t, os.Remove(string(path)))
	if old.Intact() {
		t.Error("intact without its path")
	}
	successor := bind(t, "new", path)
	Set{old, inherited}.Unlink()
	if old.Intact() || inherited.Intact() || !successor.Intact() {
		t.Error("the path is not the successor's alone")
	}
	Set{successor}.Unlink()
	if _, err := os.Lstat(string(path)); err == nil {
		t.Error("the path is still there")
	}
}

func TestHoldingAcceptsNothingAndKeepsTheMode(t *testing.T) {
	set := bindKinds(t)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, mode := range []bool{true, false} {
		for _, s := range set {
			must(t, unix.SetNonblock(int(s.File.Fd()), mode))
			inherit(t, s).File.Fd() // as the start of a child does
			set.Reject()
			if err := set.Await(cancelled); set.Pending() || !errors.Is(err, context.Canceled) {
				t.Fatalf("with no client, Await gave %v", err)
			}
			awaited := make(chan error)
			go func() { awaited <- set.Await(t.Context()) }()
			conn := dial(t, s)
			must(t, <-awaited)
			if !set.Pending() {
				t.Error("Await took the connection")
			}
			set.Reject()
			if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
				t.Errorf("a rejected client got %v", err)
			}
			if nonBlocking(t, s) != mode {
				t.Errorf("O_NONBLOCK of %s is no longer %v", s.Name, mode)
			}
		}
	}
}

func unixPair(t testing.TB) (a, b *net.UnixConn) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	must(t, err)
	wrap := func(fd int) *net.UnixConn {
		file := os.NewFile(uintptr(fd), "pair")
		defer file.Close()
		conn, err := net.FileConn(file)
		must(t, err)
		t.Cleanup(func() { conn.Close() })
		return conn.(*net.UnixConn)
	}
	return wrap(fds[0]), wrap(fds[1])
}

func TestHandoverKeepsWaitingClients(t *testing.T) {
	set := bindKinds(t)
	client := dial(t, set[1])
	from, to := unixPair(t)
	must(t, Send(from, nil))
	must(t, Send(from, set))
	if none, err := Receive(to); len(none) != 0 || err != nil {
		t.Fatalf("an empty set arrived as %v, %v", none, err)
	}
	got, err := Receive(to)
	must(t, err)
	defer got.Close()
	set.Close()
	if !slices.Equal(got.Names(), []string{"tcp", "unix"}) || len(got.Files()) != 2 || got[0].Address != set[0].Address {
		t.Fatalf("got %+v", got)
	}
	if !got[1].Intact() || flags(t, got[1], unix.F_GETFD)&unix.FD_CLOEXEC == 0 {
		t.Error("the Unix socket is not intact and private")
	}
	converse(t, client, acceptOne(t, listen(t, got[1], nil)))
}

func FuzzReceive(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x04[{}]"))
	f.Add([]byte("\xff\xff\xff\xff"))
	f.Add([]byte("\x00\x00"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		from, to := unixPair(t)
		go func() {
			_, _ = from.Write(frame)
			from.Close()
		}()
		if set, _ := Receive(to); len(set) > 0 {
			t.Errorf("sockets without descriptors: %v", set)
		}
	})
}

func TestPickPort(t *testing.T) {
	port := unusedPort(t)
	fixed := toolctl.Port{Min: port, Max: port}
	pick := func(r toolctl.Port, prefer int) {
		t.Helper()
		if got, err := PickPort(r, prefer); got != port {
			t.Errorf("PickPort(%v, %d) = %d, %v; want %d", r, prefer, got, err, port)
		}
	}
	pick(toolctl.Port{Min: port - 100, Max: port}, port)
	pick(fixed, 0)

	s := bind(t, "stranger", toolctl.Address(strconv.Itoa(port)))
	l := listen(t, s, nil)
	client := dial(t, s)
	acceptOne(t, l).Close() // the side that closes first keeps the port in TIME_WAIT
	_, _ = io.ReadAll(client)
	client.Close()
	_, err := PickPort(fixed, port)
	wantError(t, err, "another program listens there")
	l.Close()
	s.File.Close()
	pick(fixed, port)
	bind(t, "again", s.Address)

	_, err = PickPort(toolctl.Port{Min: 2, Max: 1}, 0)
	wantError(t, err, "not a range")
	if got, err := PickPort(toolctl.Port{}, port); got != 0 || err != nil {
		t.Errorf("a Spec without a port gets %d, %v", got, err)
	}
}
