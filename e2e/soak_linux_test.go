package e2e

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// gauge is a resource, and by how much it may grow once it is warm.
type gauge struct {
	name  string
	slack int
	read  func() int
}

// expectNoGrowth runs a tenth of the work to warm up, and then all of it.
func (w *world) expectNoGrowth(count int, work func(), gauges ...gauge) {
	w.Helper()
	for range max(count/10, 2) {
		work()
	}
	var before []int
	for _, g := range gauges {
		before = append(before, g.read())
	}
	for range count {
		work()
	}
	for i, g := range gauges {
		var now int
		testenv.Eventually(w, g.name+" stay flat", func() error {
			if now = g.read(); now > before[i]+g.slack {
				return fmt.Errorf("they went from %d to %d in %d rounds", before[i], now, count)
			}
			return nil
		})
		w.Logf("%s: %d, and %d after %d rounds", g.name, before[i], now, count)
	}
}

// processGauges measures whichever process pid names at the time.
func processGauges(whose string, pid func() int) []gauge {
	field := func(name string) func() int {
		return func() int {
			_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid())))), "\n"+name+":")
			return must(strconv.Atoi(strings.Fields(rest)[0]))
		}
	}
	return []gauge{
		{whose + " descriptors", 2, func() int { return len(must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid())))) }},
		{whose + " threads", 8 + runtime.NumCPU(), field("Threads")},
		{whose + " kilobytes", 8 << 10, field("RssAnon")}, // a heap is first collected at 4 MB
	}
}

// ownGauges measures the library's client. They are for a test that runs alone.
func ownGauges() []gauge {
	return []gauge{
		processGauges("the client's", os.Getpid)[0],
		{"the client's goroutines", 2, runtime.NumGoroutine},
		{"the client's heap bytes", 512 << 10, func() int {
			var stats runtime.MemStats
			runtime.GC()
			runtime.GC() // the first only ages what pools hold
			runtime.ReadMemStats(&stats)
			return int(stats.HeapAlloc)
		}},
	}
}

// diskGauges allows for the caps of the log and of the history.
func (w *world) diskGauges() []gauge {
	return []gauge{
		{"stored bytes", 2*soakLogSize + 260<<10, func() int { bytes, _ := diskUse(w.state); return bytes }},
		{"stored files", 3, func() int { _, count := diskUse(w.state); return count }},
	}
}

const soakLogSize = 4096

var soakLog = fmt.Sprintf("log = { max_size = %d, keep = 1 }", soakLogSize)

// expectFewGoroutines ends a detached holder, whose runtime then lists them.
func (w *world) expectFewGoroutines(pid int) {
	w.Helper()
	dump := must(os.Open(fmt.Sprintf("/proc/%d/fd/2", pid))) // the log, under whatever name it has by now
	defer dump.Close()
	id := w.identify(pid)
	w.check(id.Signal(syscall.SIGQUIT))
	w.check(id.Wait(w.Context()))
	stacks := string(must(io.ReadAll(dump)))
	count := strings.Count(stacks, "\ngoroutine ") - strings.Count(stacks, "\ncreated by runtime.")
	if w.Logf("the daemon's goroutines: %d", count); count < 2 || count > 30 {
		w.Fatalf("it has %d goroutines:\n%.4000s", count, stacks)
	}
}

// alone runs a test while no other does.
func alone(t *testing.T, b backend, native bool, test func(*world)) {
	t.Run(string(b)+map[bool]string{true: "-native"}[native], func(t *testing.T) {
		w := newWorld(t, b)
		w.native = native
		test(w)
	})
}

func TestSoakConnections(t *testing.T) {
	for _, native := range []bool{false, true} {
		alone(t, detached, native, func(w *world) {
			keys := []string{`sockets = { a = "a.sock" }`}
			if !native {
				keys = append(keys, `activation = "proxy"`, `port = "auto"`)
			}
			w.declare(keys...)
			pid, client := holder(w.up()), w.client()
			w.expectNoGrowth(scaled(200, 10_000), func() {
				stream, err := client.Dial(w.Context(), "") // a handshake, and then the proxy or a stream
				w.check(err)
				defer stream.Close()
				_, err = roundTrip(stream, "pid")
				w.check(err)
			}, slices.Concat(processGauges("the daemon's", func() int { return pid }), ownGauges(), w.diskGauges())...)
			w.expectStarts(1)
			w.expectFewGoroutines(pid)
		})
	}
}

func TestSoakRestarts(t *testing.T) {
	for _, b := range inProcess {
		for _, native := range []bool{false, true} {
			alone(t, b, native, func(w *world) {
				w.declare(`sockets = { a = "a.sock" }`, soakLog)
				w.up()
				client, socket := w.client(), filepath.Join(w.dir, "a.sock")
				w.expectNoGrowth(scaled(8, 1000), func() {
					result, err := client.Restart(w.Context())
					if w.check(err); result.Action != supervisor.Restarted || w.pidAt(socket) != result.Status.PID {
						w.Fatalf("%+v", result)
					}
				}, slices.Concat(processGauges("the daemon's", func() int { return holder(w.status()) }), ownGauges(), w.diskGauges(), []gauge{
					{"units", 0, func() int { return len(w.loadedUnits()) }},
					{"processes", 0, func() int { return len(w.processes()) }},
				})...)
			})
		}
	}
}

// A restart replaces the keeper, so what one keeper leaks over many runs of
// its program shows only here.
func TestSoakRunsOfOneKeeper(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		pid, socket, dir := w.up().KeeperPID, filepath.Join(w.dir, "a.sock"), instance.Dir(w.instanceDir())
		program := w.identify(w.pidAt(socket))
		// A round ends at ready: a keeper that says it listens has yet to open what it waits with.
		w.expectNoGrowth(scaled(40, 1000), func() {
			w.check(program.Signal(syscall.SIGTERM))
			w.check(program.Wait(w.Context()))
			testenv.Eventually(w, "it listens", func() error {
				if record := dir.Record(); record.State != instance.Listening {
					return fmt.Errorf("%+v", record)
				}
				return nil
			})
			program = w.identify(w.pidAt(socket))
			testenv.Eventually(w, "it is ready", func() error {
				if record := dir.Record(); record.State != instance.Ready || record.PID() != program.PID {
					return fmt.Errorf("%+v", record)
				}
				return nil
			})
		}, processGauges("the keeper's", func() int { return pid })...)
		w.expectFewGoroutines(pid)
	})
}
