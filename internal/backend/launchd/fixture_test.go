package launchd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/launchd"
)

// daemonScript answers each connection with its pid and its argument. Once it
// handles SIGTERM, it creates a file named after its pid.
const daemonScript = `
import ctypes, os, signal, socket, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN if sys.argv[1] == "stubborn" else lambda *_: os._exit(0))
open(os.path.join(os.environ["TOOLCTL_INSTANCE"], str(os.getpid())), "w").close()
if os.environ.get("LISTEN_PID") == str(os.getpid()) and os.environ["LISTEN_FDNAMES"] == "main":
    fd = 3
else:
    fds, count = ctypes.POINTER(ctypes.c_int)(), ctypes.c_size_t()
    ctypes.CDLL(None).launch_activate_socket(b"main", ctypes.byref(fds), ctypes.byref(count))
    fd = fds[0]
listener = socket.socket(fileno=fd)
listener.setblocking(True)
while True:
    with listener.accept()[0] as conn:
        conn.sendall(f"{os.getpid()} {sys.argv[1]}".encode())
`

type fixture struct {
	*testing.T
	*manager
	env       []string
	dir       string
	job       backend.Job
	unit      string // the transient one until install is called
	installed string // the plist's path
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	testenv.Need(t, "python3", testenv.Bin("launchctl"))
	dir := testenv.ShortDir(t)
	f := &fixture{T: t, dir: dir, env: launchdtest.Start(t, testenv.Bin("launchctl"), dir)}
	client, err := launchd.ConnectWith(t.Context(), launchd.Options{Program: launchdtest.Program(f.env), Env: f.env})
	f.must(err)
	f.manager = &manager{client: client, agents: agentsDir(filepath.Join(dir, "Library", "LaunchAgents"))}
	python, err := exec.LookPath("python3")
	f.must(err)
	f.job = backend.Job{
		Spec: toolctl.Spec{App: "toolctl-test", Name: filepath.Base(dir), Command: []string{"d"},
			Sockets: map[string]toolctl.Address{"main": toolctl.Address(filepath.Join(dir, "run", "s"))}}.WithDefaults(),
		Argv:     []string{python, "-I", "-S", "-c", daemonScript, "v1"},
		Instance: filepath.Join(dir, "state"),
		Log:      filepath.Join(dir, "state", "log"),
	}
	f.unit = f.Transient(f.job.Spec, "1")
	f.installed, _ = f.agents.find(launchd.Label(f.job.Spec))
	if launchdtest.Real() {
		t.Cleanup(func() { f.must(client.Bootout(context.Background(), f.unit)) })
	}
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) refused(err error, want string) {
	f.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		f.Fatalf("got %v; want an error with %q", err, want)
	}
}

func (f *fixture) setArgument(word string) { f.job.Argv[len(f.job.Argv)-1] = word }

func (f *fixture) address() toolctl.Address { return f.job.Spec.Sockets["main"] }

func (f *fixture) install() backend.Change {
	f.Helper()
	f.unit = launchd.Label(f.job.Spec)
	change, err := f.Install(f.Context(), f.job, false)
	f.must(err)
	return change
}

func (f *fixture) launchctl(args ...string) {
	f.Helper()
	if out, err := launchdtest.Command(f.env, append(args, f.client.Domain()+"/"+f.unit)...).CombinedOutput(); err != nil {
		f.Fatalf("launchctl %q: %v\n%s", args, err, out)
	}
}

func (f *fixture) dial() net.Conn {
	f.Helper()
	conn, err := net.Dial(f.address().Network(), f.address().String())
	f.must(err)
	return conn
}

// expectAnswer returns the pid of the daemon that answered.
func (f *fixture) expectAnswer(conn net.Conn, want string) int {
	f.Helper()
	defer conn.Close()
	f.must(conn.SetDeadline(time.Now().Add(30 * time.Second)))
	answer, err := io.ReadAll(conn)
	f.must(err)
	digits, word, _ := strings.Cut(string(answer), " ")
	pid, err := strconv.Atoi(digits)
	if err != nil || word != want {
		f.Fatalf("the answer is %q; want a pid and %q", answer, want)
	}
	return pid
}

func (f *fixture) expectState(want backend.State) {
	f.Helper()
	if got, err := f.Inspect(f.Context(), f.unit); err != nil || got != want {
		f.Fatalf("Inspect = %+v, %v; want %+v", got, err, want)
	}
}

func (f *fixture) awaitState(done func(backend.State) bool) (state backend.State) {
	f.Helper()
	testenv.Eventually(f, "the state", func() (err error) {
		if state, err = f.Inspect(f.Context(), f.unit); err == nil && !done(state) {
			err = fmt.Errorf("it is %+v", state)
		}
		return err
	})
	return state
}

// awaitDaemon waits, without connecting, for a ready process other than old.
func (f *fixture) awaitDaemon(old int) int {
	f.Helper()
	return f.awaitState(func(s backend.State) bool {
		_, err := os.Stat(filepath.Join(f.job.Instance, strconv.Itoa(s.PID)))
		return s.PID != old && err == nil
	}).PID
}

func (f *fixture) expectAbsent(patterns ...string) {
	f.Helper()
	for _, pattern := range patterns {
		if found, err := filepath.Glob(pattern); err != nil || found != nil {
			f.Errorf("left behind: %q, %v", found, err)
		}
	}
}

func (f *fixture) expectNothingLeft() {
	f.Helper()
	if status, err := f.client.Print(f.Context(), f.unit); !errors.Is(err, launchd.ErrNotLoaded) {
		f.Errorf("still loaded: %+v, %v", status, err)
	}
	f.expectAbsent(filepath.Join(f.dir, "run", "*"), filepath.Join(f.job.Instance, "*.plist"))
}
