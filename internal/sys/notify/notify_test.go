package notify

import (
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T) (*Listener, string) {
	t.Helper()
	path := filepath.Join(testenv.ShortDir(t), "notify")
	l, err := Listen(path)
	must(t, err)
	t.Cleanup(func() { l.Close() })
	l.Messages() // it reads from here on
	return l, path
}

func expect(t *testing.T, l *Listener, want Message) {
	t.Helper()
	select {
	case got := <-l.Messages():
		if got.Sender = 0; !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	case <-time.After(30 * time.Second):
		t.Fatalf("no message, want %+v", want)
	}
}

func TestMessages(t *testing.T) {
	l, path := listen(t)
	for state, want := range map[string]Message{
		"READY=1\nSTATUS=a=b c\nMAINPID=42\n":            {Ready: true, Status: new("a=b c"), MainPID: 42},
		"STOPPING=1\nEXTEND_TIMEOUT_USEC=1":              {Stopping: true, Extend: new(time.Microsecond)},
		"WATCHDOG_USEC=18446744073709551615":             {WatchdogPeriod: new(longest)},
		"RELOADING=1\nMONOTONIC_USEC=5\nRESTART_RESET=1": {Reloading: true, RestartReset: true},
		"ERRNO=2\nNOTIFYACCESS=main":                     {Error: "ERRNO=2, no such file or directory", Access: "main"},
		"FDSTORE=1\nFDNAME=a:b\nFDPOLL=0":                {Store: true, NoPoll: true},
		"FDSTOREREMOVE=1\nFDNAME=a b":                    {Remove: true, Name: "a b"},
		"WATCHDOG=1\nREADY=0\nMAINPID=-1\nSTATUS":        {Watchdog: true},
		"WATCHDOG=trigger":                               {WatchdogTrigger: true},
		"STATUS=":                                        {Status: new("")},
		"READY=1\x00":                                    {Ready: true},
	} {
		must(t, Send(path, state))
		expect(t, l, want)
	}
}

func TestLongestMessageArrives(t *testing.T) {
	l, path := listen(t)
	text := strings.Repeat("x", maxDatagram-len("STATUS="))
	must(t, Send(path, "STATUS="+text))
	expect(t, l, Message{Status: &text})
}

func TestUnusableMessagesAreDropped(t *testing.T) {
	l, path := listen(t)
	must(t, Send(path, ""))
	must(t, Send(path, "UNKNOWN=1"))
	if err := Send(path, "READY=1\nSTATUS="+strings.Repeat("x", maxDatagram)); !errors.Is(err, syscall.EMSGSIZE) {
		must(t, err)
	}
	must(t, Send(path, "STOPPING=1"))
	expect(t, l, Message{Stopping: true})
}

func TestDescriptorsAreClosed(t *testing.T) {
	_, path := listen(t)
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_DGRAM, 0)
	must(t, err)
	defer syscall.Close(fd)
	must(t, syscall.Sendmsg(fd, []byte("BARRIER=1"), syscall.UnixRights(int(w.Fd())), &syscall.SockaddrUnix{Name: path}, 0))
	w.Close()
	must(t, r.SetReadDeadline(time.Now().Add(30*time.Second)))
	if _, err := r.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the barrier held: %v", err)
	}
}

func TestLinuxPeers(t *testing.T) {
	if runtime.GOOS != "linux" {
		return
	}
	l, path := listen(t)
	abstract, err := net.ListenPacket("unixgram", "@"+path)
	must(t, err)
	defer abstract.Close()
	must(t, Send("@"+path, "READY=1"))
	got := make([]byte, 64)
	if n, _, err := abstract.ReadFrom(got); string(got[:n]) != "READY=1" {
		t.Errorf("the abstract socket got %q, %v", got[:n], err)
	}

	testenv.Need(t, "systemd-notify")
	cmd := exec.Command("systemd-notify", "--ready", "--status=up")
	cmd.Env = []string{"NOTIFY_SOCKET=" + path}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	expect(t, l, Message{Ready: true, Status: new("up")})

	self, err := os.FindProcess(os.Getpid())
	must(t, err)
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_DGRAM, 0)
	must(t, err)
	defer syscall.Close(fd)
	must(t, self.WithHandle(func(pidfd uintptr) {
		must(t, syscall.Sendmsg(fd, []byte("MAINPIDFD=1"), syscall.UnixRights(int(pidfd)), &syscall.SockaddrUnix{Name: path}, 0))
	}))
	expect(t, l, Message{MainPID: os.Getpid(), mainPIDFD: true})
}

func TestNeitherSideHangsOnUnreadMessages(t *testing.T) {
	l, path := listen(t)
	var err error
	for err == nil {
		err = Send(path, "WATCHDOG=1")
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a full queue gave %v", err)
	}
	must(t, l.Close())
	for m := range l.Messages() {
		if !m.Watchdog {
			t.Errorf("got %+v", m)
		}
	}
}

func TestCloseRemovesOnlyItsOwnSocket(t *testing.T) {
	old, path := listen(t)
	l, err := Listen(path)
	must(t, err)
	must(t, old.Close())
	must(t, Send(path, "READY=1"))
	expect(t, l, Message{Ready: true})
	must(t, l.Close())
	if err := Send(path, "READY=1"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after Close: %v", err)
	}
	must(t, Send("", "READY=1"))
}

func FuzzParse(f *testing.F) {
	f.Add("STATUS=x\nSTATUS")
	f.Add("EXTEND_TIMEOUT_USEC=18446744073709551615")
	f.Fuzz(func(t *testing.T, noise string) {
		m, _ := parse(noise + "\nREADY=1")
		if !m.Ready && !strings.Contains(noise, "BARRIER=1") || m.Status != nil && strings.Contains(*m.Status, "\n") {
			t.Errorf("got %+v", m)
		}
	})
}
