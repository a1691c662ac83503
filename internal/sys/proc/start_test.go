package proc

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestExit(t *testing.T) {
	for script, want := range map[string]string{
		"exit 0":     "exited with status 0",
		"exit 3":     "exited with status 3",
		"kill -9 $$": "was killed by SIGKILL",
	} {
		s := launch(t, shell(script))
		if got := s.Exit(); got.String() != want || got.Success() != (script == "exit 0") {
			t.Errorf("%s: %v, success %v", script, got, got.Success())
		}
		wantErr(t, syscall.Kill(s.ID.PID, 0), syscall.ESRCH) // Not even a zombie.
	}
}

func TestChildInheritsNothingFromItsParent(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	signal.Ignore(syscall.SIGHUP)
	defer signal.Reset(syscall.SIGHUP)
	leaked, err := unix.FcntlInt(1, unix.F_DUPFD, 200)
	check(t, err)
	defer unix.Close(leaked)

	cmd := shell(fmt.Sprintf("umask; [ -e /dev/fd/%d ] || echo closed; [ -c /dev/fd/3 ] && echo null; kill -HUP $$", leaked))
	cmd.Files = []*os.File{nil}
	s := launch(t, cmd)
	s.expect("0022", "closed", "null")
	if got := s.Exit(); got.Signal != syscall.SIGHUP {
		t.Errorf("the child %v; it should have died of SIGHUP", got)
	}

	flags, err := unix.FcntlInt(uintptr(leaked), unix.F_GETFD, 0)
	if mask := syscall.Umask(0o077); mask != 0o077 || flags != 0 || err != nil || !signal.Ignored(syscall.SIGHUP) {
		t.Errorf("the parent changed: umask %o, descriptor flags %d (%v), SIGHUP ignored %v", mask, flags, err, signal.Ignored(syscall.SIGHUP))
	}
}

func TestShellSetsTheUmaskAndNothingElse(t *testing.T) {
	env, err := exec.LookPath("env")
	check(t, err)
	cmd, err := throughShell(Command{Path: env, Args: []string{"env"}, Env: []string{"A=$x 'y'"}})
	check(t, err)
	s := launch(t, cmd)
	for s.out.Scan() {
		// Bash insists on SHLVL and, in old versions, on _.
		if line := s.out.Text(); line != "A=$x 'y'" && line != "SHLVL=0" && !strings.HasPrefix(line, "_=") {
			t.Errorf("the environment gained %q", line)
		}
	}

	cmd = shell(`umask; printf '[%s]' "$0" "$@"; echo`)
	cmd.Args = append(cmd.Args, "zero", "", "$HOME", "-a b")
	cmd, err = throughShell(cmd)
	check(t, err)
	defer syscall.Umask(syscall.Umask(0o077))
	out, err := exec.Command(cmd.Path, cmd.Args[1:]...).Output()
	if want := "0022\n[zero][][$HOME][-a b]\n"; string(out) != want || err != nil {
		t.Errorf("got %q, %v; want %q", out, err, want)
	}
	_, err = throughShell(Command{Path: "/absent", Args: []string{"absent"}})
	wantErr(t, err, fs.ErrNotExist)
}

func TestPassedSocketStaysNonBlocking(t *testing.T) {
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: testenv.ShortDir(t) + "/s"})
	check(t, err)
	defer listener.Close()
	file, err := listener.File()
	check(t, err)
	defer file.Close()
	cmd := shell("[ -S /dev/fd/3 ] && echo socket")
	cmd.Files = []*os.File{file}
	launch(t, cmd).expect("socket")
	if !nonBlocking(t, listener) {
		t.Error("the socket now blocks")
	}
}

func TestPassedPipeBlocks(t *testing.T) {
	r, w, err := os.Pipe()
	check(t, err)
	defer r.Close()
	defer w.Close()
	cmd := shell("true")
	cmd.Files = []*os.File{w}
	launch(t, cmd)
	if nonBlocking(t, w) || !nonBlocking(t, r) {
		t.Error("the child's end, and only that, should block")
	}
}

func nonBlocking(t *testing.T, conn syscall.Conn) bool {
	raw, err := conn.SyscallConn()
	check(t, err)
	var flags int
	check(t, raw.Control(func(fd uintptr) { flags, err = unix.FcntlInt(fd, unix.F_GETFL, 0) }))
	check(t, err)
	return flags&unix.O_NONBLOCK != 0
}

func TestStartNamesTheCause(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(dir+"/plain", nil, 0o600))
	check(t, os.WriteFile(dir+"/orphan", []byte("#! /absent/python -u\n"), 0o700))
	check(t, os.WriteFile(dir+"/dos", []byte("#!/bin/sh\r\n"), 0o700))
	for want, cmd := range map[string]Command{
		"the program does not exist":                  {Path: dir + "/absent"},
		"working directory /absent does not exist":    {Path: "/bin/sh", Dir: "/absent"},
		"not a directory":                             {Path: "/bin/sh", Dir: dir + "/plain"},
		"is a directory":                              {Path: dir},
		"chmod +x":                                    {Path: "plain", Dir: dir},
		`interpreter "/absent/python" does not exist`: {Path: dir + "/orphan"},
		"carriage return":                             {Path: dir + "/dos"},
		"NUL byte":                                    {Path: "/bin/sh", Args: []string{"\x00"}},
	} {
		if _, err := Start(cmd); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestDieWithParent(t *testing.T) {
	for _, role := range []string{"parent", "guarded parent"} {
		cmd := play(t, role)
		cmd.Session = true
		s := launch(t, cmd)
		child := s.named()
		check(t, s.ID.Signal(syscall.SIGKILL))
		check(t, Group{Leader: child}.Wait(patient(t)))
		check(t, s.group.Wait(patient(t)))
	}
}

func TestChildOutlivesTheCallingThread(t *testing.T) {
	cmd := shell("read x; exit 7")
	cmd.DieWithParent = true
	started := make(chan subject)
	goOnOwnThread(func() { started <- launch(t, cmd) })
	s := <-started
	<-launch(t, shell("true")).Done()
	s.stdin.Close()
	if got := s.Exit(); got.Code != 7 {
		t.Errorf("the child %v", got)
	}
}

func TestBesideOSExec(t *testing.T) {
	var wg sync.WaitGroup
	for code := range 20 {
		script := fmt.Sprint("exit ", code)
		wg.Go(func() {
			if child, err := Start(shell(script)); err != nil || child.Exit().Code != code {
				t.Errorf("Start lost status %d: %v", code, err)
			}
		})
		wg.Go(func() {
			cmd := exec.Command("/bin/sh", "-c", script)
			if err := cmd.Run(); cmd.ProcessState.ExitCode() != code {
				t.Errorf("os/exec lost status %d: %v", code, err)
			}
		})
	}
	wg.Wait()
}

func FuzzInterpreter(f *testing.F) {
	f.Add("#!/bin/sh\n")
	f.Add("#! \t/usr/bin/env python3")
	f.Add("\x7fELF")
	f.Fuzz(func(t *testing.T, head string) {
		first, _, _ := strings.Cut(head, "\n")
		if name := interpreter(head); !strings.Contains(first, name) || strings.ContainsAny(name, " \t\x00") {
			t.Errorf("interpreter(%q) = %q", head, name)
		}
	})
}

func BenchmarkRun(b *testing.B) {
	path, err := exec.LookPath("true")
	check(b, err)
	b.Run("Start", func(b *testing.B) {
		for b.Loop() {
			child, err := Start(Command{Path: path})
			check(b, err)
			<-child.Done()
		}
	})
	b.Run("os/exec", func(b *testing.B) {
		for b.Loop() {
			check(b, (&exec.Cmd{Path: path, Env: []string{}}).Run())
		}
	})
}
