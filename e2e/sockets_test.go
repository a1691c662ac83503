package e2e

import (
	"path/filepath"
	"testing"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// rounds is how often a test repeats a restart. launchd allows one a second.
func (w *world) rounds() int {
	if w.backend.name() == "launchd" {
		return 4
	}
	return 20
}

func (w *world) expectNoRefusal(seen traffic) {
	w.Helper()
	if len(seen.refused) > 0 || seen.served == 0 {
		w.Fatalf("%d connections were served and %d refused: %v", seen.served, len(seen.refused), seen.refused[:min(3, len(seen.refused))])
	}
}

func TestRestartsRefuseNoConnectionAndFailNoRequest(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		address, path := tcp(), filepath.Join(w.dir, "b.sock")
		w.declare(`sockets = { a = ` + quote(address) + `, b = "b.sock" }`)
		w.up()
		overTCP, overUnix := hammer(address), hammer(path)
		for range w.rounds() {
			w.run("restart")
		}
		for _, seen := range []traffic{overTCP(), overUnix()} {
			if w.expectNoRefusal(seen); len(seen.failed) > 0 {
				w.Fatalf("%d requests failed: %v", len(seen.failed), seen.failed[0])
			}
		}
		w.expectStarts(w.rounds() + 1)
	})
}

func TestKillsRefuseNoConnection(t *testing.T) {
	for name, keys := range map[string][]string{"fds": nil, "proxy": {`activation = "proxy"`, `port = "auto"`}} {
		t.Run(name, func(t *testing.T) {
			on(t, everywhere, func(w *world) {
				address := tcp()
				w.declare(append([]string{`sockets = { a = ` + quote(address) + ` }`}, keys...)...)
				pid := w.up().PID
				stop := hammer(address)
				for range 20 {
					w.kill(pid)
					pid = w.awaitSuccessor(pid).PID
				}
				w.expectNoRefusal(stop())
			})
		})
	}
}

func TestFirstConnectionStartsAnArmedDaemon(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		address, path := tcp(), filepath.Join(w.dir, "b.sock")
		w.declare(`sockets = { a = ` + quote(address) + `, b = "b.sock" }`)
		if w.native && w.backend == detached {
			w.expect(w.try("start", "--lazy"), 1, "a lazy start needs someone to stay")
			return
		}
		w.arm()
		w.arm()
		if st := w.status(); st.State != supervisor.Listening || st.PID != 0 || st.Sockets["a"] != address {
			w.Fatalf("armed: %+v", st)
		}
		w.expectStarts(0)
		if w.ask(path, "name") != "b" || w.ask(address, "name") != "a" {
			w.Fatal("the sockets are mixed up")
		}
		if st := w.await(supervisor.Ready); st.PID != w.pidAt(address) {
			w.Fatalf("after a connection: %+v", st)
		}
		w.run("stop")
		for _, address := range []string{address, path} {
			if _, err := dial(address); err == nil {
				w.Fatalf("%s listens after a stop", address)
			}
		}
	})
}
