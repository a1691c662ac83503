package proc

import (
	"context"
	"encoding/binary"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestReusedPIDIsNotSignalled(t *testing.T) {
	s := launch(t, shell("echo ready; read x; echo unharmed"))
	s.expect("ready")
	earlier, foreign, negative := s.ID, s.ID, s.ID
	earlier.Start--
	foreign.Boot = "another boot"
	negative.PID = -negative.PID
	for _, id := range []ID{{}, earlier, foreign, negative} {
		wantErr(t, id.Signal(syscall.SIGKILL), ErrGone)
		check(t, id.Wait(patient(t)))
		_, hasEnv := id.Getenv("PATH")
		if id.Alive() || hasEnv {
			t.Errorf("%+v passes for a live process", id)
		}
		for _, g := range []Group{GroupOf(id), {Leader: id, Session: true}} {
			check(t, g.Kill(patient(t)))
		}
	}
	renamed := s.ID
	renamed.Host = "another name"
	if !renamed.Local() || !renamed.Alive() {
		t.Error("a new host name made the process foreign")
	}
	s.stdin.Close()
	s.expect("unharmed")
}

func TestZombieIsDead(t *testing.T) {
	for name, wait := range map[string]func(context.Context, ID) error{"event": awaitExit, "polling": pollExit} {
		t.Run(name, func(t *testing.T) {
			cmd := exec.Command("sleep", "600")
			check(t, cmd.Start())
			t.Cleanup(func() {
				_ = cmd.Process.Kill()
				_ = cmd.Wait()
			})
			id, err := Identify(cmd.Process.Pid)
			check(t, err)
			ended := make(chan error)
			go func() { ended <- wait(patient(t), id) }()
			wantErr(t, id.Wait(within(t, 20*time.Millisecond)), context.DeadlineExceeded)
			check(t, id.Signal(syscall.SIGKILL))
			check(t, <-ended)

			_, err = Identify(id.PID)
			wantErr(t, err, ErrGone)
			wantErr(t, id.Signal(syscall.SIGKILL), ErrGone)
			check(t, id.Wait(within(t, 0)))
		})
	}
}

func TestSuspendAndResume(t *testing.T) {
	s := launch(t, shell("read x"))
	for _, sig := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGCONT, syscall.SIGSTOP} {
		check(t, s.ID.Signal(sig))
		if want := sig == syscall.SIGSTOP; <-s.Frozen() != want || s.ID.Stopped() != want || !s.ID.Alive() {
			t.Fatalf("wrong state after signal %d", sig)
		}
	}
}

func TestFindLeader(t *testing.T) {
	mark := t.TempDir() + "=\n"
	cmd := play(t, "idle")
	cmd.Env = append(cmd.Env, "MARK="+mark)
	launch(t, cmd).expect("ready")
	if id, ok := FindLeader("MARK", mark); ok {
		t.Fatalf("found %+v, which leads no session", id)
	}
	cmd.Session = true
	first := launch(t, cmd)
	first.expect("ready")
	launch(t, cmd).expect("ready")
	if id, ok := FindLeader("MARK", mark); !ok || id != first.ID {
		t.Errorf("found %+v, want %+v", id, first.ID)
	}
	if _, ok := first.ID.Getenv("MAR"); ok {
		t.Error("part of a name matched")
	}
}

func TestPeer(t *testing.T) {
	path := testenv.ShortDir(t) + "/s"
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	check(t, err)
	defer listener.Close()
	s := launch(t, play(t, "dial", path))
	s.expect("<nil>")
	conn, err := listener.AcceptUnix()
	check(t, err)
	if uid, pid, err := Peer(conn); uid != os.Geteuid() || pid != s.ID.PID || err != nil {
		t.Errorf("Peer = %d, %d, %v; want pid %d", uid, pid, err, s.ID.PID)
	}
	conn.Close()
	_, _, err = Peer(conn)
	wantErr(t, err, net.ErrClosed)
}

func FuzzParseStat(f *testing.F) {
	const rest = ") S 7 8 9 0 -1 0 0 0 0 0 1 1 2 3 20 0 4 0 555 0 66\n"
	for _, name := range []string{"sh", "a) Z 1 (b", "two\nlines", ""} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		parseStat(name)
		want := procStat{state: 'S', parent: 7, group: 8, threads: 4, start: 555, reapedTicks: 5, ownTicks: 2, residentPages: 66}
		if got, ok := parseStat("12 (" + name + rest); !ok || got != want {
			t.Errorf("got %+v, %v", got, ok)
		}
	})
}

func FuzzParseProcArgs(f *testing.F) {
	f.Add("B=2")
	f.Add("")
	f.Add("\xff\xff\xff\xff/bin/sh")
	f.Fuzz(func(t *testing.T, arg string) {
		parseProcArgs([]byte(arg))
		arg = strings.ReplaceAll(arg, "\x00", "")
		data := append(binary.NativeEndian.AppendUint32(nil, 2), "/bin/sh\x00\x00\x00sh\x00"+arg+"\x00A=1\x00\x00ptr_munge=\x00"...)
		if _, got := parseProcArgs(data); !slices.Equal(got, []string{"A=1"}) {
			t.Errorf("got %q", got)
		}
	})
}

func BenchmarkAlive(b *testing.B) {
	for b.Loop() {
		Self().Alive()
	}
}
