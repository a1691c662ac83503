package e2e

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// declareIdle declares a daemon that sees its connections, and returns its address.
func (w *world) declareIdle(keys ...string) string {
	address := tcp()
	if !w.native {
		keys = append(keys, `activation = "proxy"`, `port = "auto"`)
	}
	w.declare(append(keys, `sockets = { a = `+quote(address)+` }`)...)
	return address
}

// awaitListening waits for the program's idle exit, and under a manager for its keeper's.
func (w *world) awaitListening() {
	w.Helper()
	w.awaitStatus("asleep", func(st supervisor.Status) bool {
		return st.State == supervisor.Listening && st.PID == 0 && (st.KeeperPID == 0) == (w.backend != detached)
	})
}

func TestRedisBehindTheProxyStartsOnDemandAndStopsWhenIdle(t *testing.T) {
	testenv.Need(t, "redis-server", "redis-cli")
	on(t, everywhere, func(w *world) {
		port := strconv.Itoa(freePort())
		w.write("toolctl.toml", `[daemon.d]
command    = ["redis-server", "--bind", "127.0.0.1", "--port", "{port}", "--save", ""]
port       = "auto"
sockets    = { redis = `+port+` }
activation = "proxy"
idle       = "100ms"`)
		w.arm()
		for range 2 {
			w.expect(capture(w.command("redis-cli", "-p", port, "ping")), 0, "PONG")
			w.awaitListening()
		}
		if history := w.run("history", "d").stdout; strings.Count(w.run("logs", "d").stdout, "Ready to accept") != 2 || !strings.Contains(history, "idle for 100ms") {
			w.Fatal(history)
		}
	})
}

func TestProxyPassesHalfCloses(t *testing.T) {
	on(t, []backend{detached, installed}, func(w *world) {
		address := w.declareIdle()
		w.arm()
		conn := must(dial(address)).(*net.TCPConn)
		defer conn.Close()
		fmt.Fprint(conn, "count\n", strings.Repeat("x", 5<<20))
		w.check(conn.CloseWrite())
		if answer, err := bufio.NewReader(conn).ReadString('\n'); answer != "5242880\n" {
			w.Fatalf("%q, %v", answer, err)
		}
	})
}

// callAroundTheTimeout makes calls 40 to 60 ms apart, so that many of them meet
// an idle exit of 50 ms, and checks that each was run once.
func (w *world) callAroundTheTimeout(count int, call func(line string) error) {
	w.Helper()
	random := rand.New(rand.NewPCG(1, 1))
	for i := range count {
		if err := call(fmt.Sprint("do ", i)); err != nil {
			w.Fatalf("call %d: %v", i, err)
		}
		time.Sleep(40*time.Millisecond + time.Duration(random.Int64N(int64(20*time.Millisecond))))
	}
	if done, starts := w.journal("did"), w.journal("start"); len(done) != count || len(starts) < 2 {
		w.Fatalf("%d calls were run %d times, by %d programs", count, len(done), len(starts))
	}
}

func TestNoCallIsLostToAnIdleExit(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		count := map[backend]int{detached: 500, transient: 100, installed: 100, job: 12, agent: 12}[w.backend]
		if w.native && w.backend == detached {
			w.declareIdle(`idle = "50ms"`)
			w.expect(w.try("start"), 1, "idle together with sockets")
			w.declare(`idle = "50ms"`)
			client := w.client()
			w.callAroundTheTimeout(count, func(line string) error {
				_, err := call(w.Context(), client, line)
				return err
			})
			return
		}
		address := w.declareIdle(`idle = "50ms"`)
		w.arm()
		w.callAroundTheTimeout(count, func(line string) error {
			_, err := tell(address, line)
			return err
		})
		w.awaitListening()
	})
}

func TestOpenConnectionPreventsTheIdleExit(t *testing.T) {
	t.Parallel()
	test := func(w *world) {
		address := w.declareIdle(`idle = "1ms"`)
		w.arm()
		conn := must(dial(address))
		pid := must(roundTrip(conn, "pid"))
		for range 10 { // each takes longer than the timeout
			w.status()
		}
		if again := must(roundTrip(conn, "pid")); again != pid || len(w.journal("end")) > 0 {
			w.Fatalf("process %s became %s", pid, again)
		}
		conn.Close()
		w.awaitListening()
	}
	each(t, everywhere, false, test)
	each(t, []backend{transient, installed, job}, true, test) // a detached one has nobody to hold its socket
}

func TestStartWakesAListeningDaemon(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := w.declareIdle()
		w.arm()
		w.run("restart", "--if-stale")
		w.expectStarts(0)
		if w.run("start"); w.status().State != supervisor.Ready || w.pidAt(address) != w.status().PID {
			w.Fatalf("%+v", w.status())
		}
	})
}
