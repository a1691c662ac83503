package asroot

import (
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// asNeighbour runs f on a thread that has become the other user for good. The
// thread ends with f, and what f has opened keeps that user's credentials.
func asNeighbour(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		_, _, groups := unix.RawSyscall(unix.SYS_SETGROUPS, 0, 0, 0)
		_, _, gid := unix.RawSyscall(unix.SYS_SETRESGID, neighbour, neighbour, neighbour)
		_, _, uid := unix.RawSyscall(unix.SYS_SETRESUID, neighbour, neighbour, neighbour)
		if errno := max(groups, gid, uid); errno != 0 {
			result <- errno
			return
		}
		result <- f()
	}()
	return <-result
}

func TestAnotherUserCannotUseADaemon(t *testing.T) {
	isolated(t, func(p *project) {
		p.run("start")
		pid, dir := p.ask("pid"), p.instance()
		control := dir.Record().Control
		for _, verb := range []string{"stop", "restart", "reload", "logs"} {
			p.refuse(neighbour, "", verb, "d")
		}
		p.check(filepath.WalkDir(p.state, func(path string, _ fs.DirEntry, err error) error {
			// A descriptor that is open for reading is enough to hold up a lock.
			if opened := asNeighbour(func() error { _, err := os.Open(path); return err }); !errors.Is(opened, fs.ErrPermission) {
				p.Errorf("opening %s: %v, want a refusal", path, opened)
			}
			return err
		}))
		var conn net.Conn
		connect := func(path string) error {
			return asNeighbour(func() (err error) { conn, err = net.Dial("unix", path); return err })
		}
		for _, path := range []string{control, filepath.Join(p.dir, "a.sock")} {
			if err := connect(path); !errors.Is(err, fs.ErrPermission) {
				p.Fatalf("connecting to %s: %v, want a refusal", path, err)
			}
		}

		// Even with open file modes, the daemon checks the peer's user.
		for _, path := range []string{p.state, filepath.Dir(string(dir)), string(dir)} {
			p.check(os.Chmod(path, 0o755))
		}
		p.check(os.Chmod(control, 0o777))
		p.check(connect(control))
		defer conn.Close()
		_, _ = wire.Send(conn, wire.Request{Op: wire.OpHello}), wire.Send(conn, wire.Request{Op: wire.OpShutdown})
		p.check(conn.SetDeadline(time.Now().Add(time.Minute)))
		if answer, err := io.ReadAll(conn); len(answer) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
			p.Fatalf("the daemon has answered %q, %v; want a hang-up", answer, err)
		}
		if st := p.status(); st.State != supervisor.Ready || st.PID != pid {
			p.Fatalf("%+v", st)
		}
	})
}

// backupLockName returns the abstract socket of the one daemon in this namespace.
func (p *project) backupLockName() string {
	p.Helper()
	for word := range strings.FieldsSeq(string(must(os.ReadFile("/proc/net/unix")))) {
		if strings.HasPrefix(word, "@toolctl/") {
			return word
		}
	}
	p.Fatal("the daemon has no backup lock")
	return ""
}

func TestAnotherUserCannotBlockADaemon(t *testing.T) {
	isolated(t, func(p *project) {
		p.run("start")
		backup := &unix.SockaddrUnix{Name: p.backupLockName()}
		p.run("stop")
		// Its name is open to anyone: taken, listened on, and with a full queue.
		var fds []int
		socket := func() int {
			fds = append(fds, must(unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)))
			return fds[len(fds)-1]
		}
		defer func() {
			for _, fd := range fds {
				unix.Close(fd)
			}
		}()
		for _, squat := range []func() error{
			func() error { return unix.Bind(socket(), backup) },
			func() error { return unix.Listen(fds[0], 1000) },
			func() error { return unix.Listen(fds[0], 0) },
		} {
			p.check(asNeighbour(squat))
			if st := p.status(); st.State != supervisor.Stopped {
				p.Fatalf("%+v", st)
			}
			if p.run("start"); p.status().PID != p.ask("pid") {
				p.Fatalf("%+v", p.status())
			}
			p.run("stop")
		}
	})
}

func TestAnotherUsersDirectoryIsRefused(t *testing.T) {
	isolated(t, func(p *project) {
		p.state = filepath.Join(p.root, "shared")
		p.check(asNeighbour(func() error { return os.MkdirAll(string(p.instance()), 0o700) }))
		for path := string(p.instance()); path != p.root; path = filepath.Dir(path) {
			p.check(os.Chmod(path, 0o777))
		}
		for _, verb := range []string{"start", "status", "logs", "stop"} {
			p.refuse(owner, "belongs to user 4244", verb, "d")
		}
		if written := must(os.ReadDir(string(p.instance()))); len(written) > 0 {
			p.Fatalf("it has written %v there", written)
		}
	})
}

func TestAnotherUserCannotImpersonateADaemon(t *testing.T) {
	isolated(t, func(p *project) {
		// So deep that the control socket is in /tmp, where its name is free for
		// anyone once the daemon has crashed and /tmp has been cleaned.
		p.state = filepath.Join(p.dir, strings.Repeat("deep", 30))
		p.run("start")
		record := p.instance().Record()
		for _, group := range record.Groups() {
			p.check(group.Kill(p.Context()))
		}
		p.check(record.Holder.Wait(p.Context()))
		short := filepath.Dir(record.Control)
		if !strings.HasPrefix(short, "/tmp/toolctl-") {
			p.Fatalf("the control socket is %s", record.Control)
		}
		p.check(os.RemoveAll(short))
		defer os.RemoveAll(short)
		var impostor net.Listener
		p.check(asNeighbour(func() (err error) {
			if err = os.Mkdir(short, 0o755); err == nil {
				impostor, err = net.Listen("unix", record.Control)
			}
			return errors.Join(err, os.Chmod(short, 0o755), os.Chmod(record.Control, 0o777))
		}))
		defer impostor.Close()
		received := make(chan wire.Request, 100)
		go func() {
			for conn, err := impostor.Accept(); err == nil; conn, err = impostor.Accept() {
				_ = wire.Send(conn, wire.Response{Hello: &wire.Hello{Protocol: wire.Protocol}, Status: &record})
				if req, err := wire.Receive[wire.Request](conn); err == nil {
					received <- req
				}
				conn.Close()
			}
		}()

		if st := p.status(); st.State != supervisor.Failed || st.PID != 0 {
			p.Fatalf("%+v", st)
		}
		if p.run("start"); p.status().PID != p.ask("pid") || p.ask("pid") == record.PID() {
			p.Fatalf("%+v", p.status())
		}
		if len(received) > 0 {
			p.Fatalf("the other user was sent %+v", <-received)
		}
	})
}
