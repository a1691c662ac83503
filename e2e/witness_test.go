package e2e

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// journal returns the rest of each of the witness's lines for an event.
func (w *world) journal(event string) (entries []string) {
	data, _ := os.ReadFile(filepath.Join(w.root, "journal"))
	for line := range strings.Lines(string(data)) {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(line), event+" "); ok {
			entries = append(entries, rest)
		}
	}
	return entries
}

// awaitJournal waits for at least count lines of an event.
func (w *world) awaitJournal(event string, count int) []string {
	w.Helper()
	testenv.Eventually(w, fmt.Sprintf("the witness has %d of %q", count, event), func() error {
		if got := len(w.journal(event)); got < count {
			return fmt.Errorf("it has %d", got)
		}
		return nil
	})
	return w.journal(event)
}

// expectStarts checks how many times the witness has started.
func (w *world) expectStarts(count int) {
	w.Helper()
	if starts := w.journal("start"); len(starts) != count {
		w.Fatalf("the program started %d times, want %d: %v", len(starts), count, starts)
	}
}

// expectServing checks that the daemon is ready, and is the one at its address.
func (w *world) expectServing(address string) supervisor.Status {
	w.Helper()
	st := w.status()
	if st.State != supervisor.Ready || w.pidAt(address) != st.PID {
		w.Fatalf("%+v", st)
	}
	return st
}

// expectNoProgram checks that no witness holds its lock.
func (w *world) expectNoProgram() {
	w.Helper()
	f, err := os.OpenFile(filepath.Join(w.root, "lock"), os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer f.Close()
	lock := syscall.Flock_t{Type: syscall.F_WRLCK}
	if w.check(syscall.FcntlFlock(f.Fd(), syscall.F_GETLK, &lock)); lock.Type != syscall.F_UNLCK {
		w.Errorf("the program still runs as process %d", lock.Pid)
	}
}

// setControlFile creates one of the witness's control files, and returns a function that removes
// it.
func (w *world) setControlFile(name, content string) (undo func()) {
	path := filepath.Join(w.root, name)
	w.check(os.WriteFile(path, []byte(content), 0o600))
	return func() { os.Remove(path) }
}

// identify returns a live process, so that a later signal cannot hit another.
func (w *world) identify(pid int) proc.ID {
	w.Helper()
	id, err := proc.Identify(pid)
	w.check(err)
	return id
}

// freeze suspends a process and sees it suspended. Until one of its threads has
// taken the signal, the others go on answering.
func (w *world) freeze(pid int) proc.ID {
	w.Helper()
	id := w.identify(pid)
	w.check(id.Signal(syscall.SIGSTOP))
	testenv.Eventually(w, "it is suspended", func() error {
		if !id.Stopped() {
			return fmt.Errorf("process %d runs", pid)
		}
		return nil
	})
	return id
}

// kill ends a process with SIGKILL and sees it gone.
func (w *world) kill(pid int) {
	w.Helper()
	id := w.identify(pid)
	w.check(id.Signal(syscall.SIGKILL))
	w.check(id.Wait(w.Context()))
}

var (
	lastPort   atomic.Int32
	portTokens sync.Map
)

// freePort returns a loopback port that no other test is given, and that
// toolctl and the kernel do not pick from.
func freePort() int {
	for {
		port := 11000 + int(lastPort.Add(1))%8000
		// The UDP port of the same number keeps concurrent runs of the suite off it.
		if token, err := net.ListenPacket("udp", portAddress(port)); err == nil {
			if portTokens.Store(port, token); sockets.PortFree(port) {
				return port
			}
		}
	}
}

// tcp returns a fresh loopback address.
func tcp() string { return "127.0.0.1:" + strconv.Itoa(freePort()) }

// portAddress returns the address of a daemon's port.
func portAddress(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

func dial(address string) (net.Conn, error) {
	conn, err := net.DialTimeout(toolctl.Address(address).Network(), address, time.Minute)
	if err == nil {
		err = conn.SetDeadline(time.Now().Add(time.Minute))
	}
	return conn, err
}

// roundTrip sends the witness one line, and returns its answer.
func roundTrip(conn net.Conn, line string) (string, error) {
	if _, err := fmt.Fprintln(conn, line); err != nil {
		return "", err
	}
	answer, err := bufio.NewReader(conn).ReadString('\n')
	return strings.TrimSpace(answer), err
}

// tell is roundTrip over a new connection.
func tell(address, line string) (string, error) {
	conn, err := dial(address)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	return roundTrip(conn, line)
}

// ask is tell, which has to succeed.
func (w *world) ask(address, line string) string {
	w.Helper()
	answer, err := tell(address, line)
	w.check(err)
	return answer
}

// pidAt returns the pid of the witness that answers at an address.
func (w *world) pidAt(address string) int {
	w.Helper()
	pid, err := strconv.Atoi(w.ask(address, "pid"))
	w.check(err)
	return pid
}

// traffic is what clients that connect without pause have seen.
type traffic struct {
	served          int
	refused, failed []error
}

// startTraffic keeps two clients connecting until stop is called.
func startTraffic(address string) (stop func() traffic) {
	var (
		mu      sync.Mutex
		seen    traffic
		done    atomic.Bool
		clients sync.WaitGroup
	)
	for range 2 {
		clients.Go(func() {
			for !done.Load() {
				conn, refusal := dial(address)
				var failure error
				if refusal == nil {
					_, failure = roundTrip(conn, "pid")
					if tcp, ok := conn.(*net.TCPConn); ok {
						_ = tcp.SetLinger(0) // or the ports run out
					}
					conn.Close()
				}
				mu.Lock()
				switch {
				case refusal != nil:
					seen.refused = append(seen.refused, refusal)
				case failure != nil:
					seen.failed = append(seen.failed, failure)
				default:
					seen.served++
				}
				mu.Unlock()
			}
		})
	}
	return func() traffic {
		done.Store(true)
		clients.Wait()
		return seen
	}
}

// child has the witness on a daemon's port start a process.
func (w *world) child(st supervisor.Status, argv ...string) proc.ID {
	w.Helper()
	return w.identify(must(strconv.Atoi(w.ask(portAddress(st.Port), "run "+quote(argv)))))
}
