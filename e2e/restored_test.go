package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// The first successor binds the path again, and leaves a dead file there. The
// second must not take that file for the socket that its manager passes.
func TestDeletedSocketIsRestoredAfterTwoCrashes(t *testing.T) {
	hostedAndNative(t, systemd, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		st, socket := w.up(), filepath.Join(w.dir, "a.sock")
		w.check(os.Remove(socket))
		for range 2 {
			w.kill(holder(st))
			st = w.awaitSuccessor(st.PID)
		}
		if w.run("start"); w.pidAt(socket) != w.status().PID {
			w.Fatalf("%+v", w.status())
		}
	})
}

func TestUnitWhoseNameWasLostIsStillFound(t *testing.T) {
	on(t, []backend{transient, job}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		forget := func() {
			dir := instance.Dir(w.instanceDir())
			launch, _ := dir.Launch()
			launch.Unit = ""
			w.check(dir.WriteLaunch(launch, false))
		}
		for _, verb := range []string{"stop", "start"} {
			w.arm()
			forget()
			w.run(verb)
			w.run("stop")
			w.expectNothingLeft(address)
		}

		if w.backend == job {
			return
		}
		// Without a socket, such a unit is only ever waiting to be restarted.
		w.declare(`systemd = { Service = { RestartSec = "1h" } }`)
		keeper := w.up().KeeperPID
		forget()
		w.kill(keeper)
		w.run("stop")
		w.expectNothingLeft()
	})
}

func TestNativeDaemonReportsThePortThatItWasGiven(t *testing.T) {
	t.Parallel()
	each(t, []backend{transient}, true, func(w *world) {
		w.declare(`port = "auto"`)
		first, dir := w.up(), instance.Dir(w.instanceDir())
		launch, _ := dir.Launch()
		script, err := os.ReadFile(dir.Script())
		w.check(err)
		launch.Port++
		w.check(dir.WriteLaunch(launch, false))
		w.check(os.WriteFile(dir.Script(), script, 0o600)) // as if it had been read before that launch
		w.kill(first.PID)
		if st := w.awaitSuccessor(first.PID); st.Port != first.Port {
			w.Fatalf("it has port %d, and says %d", first.Port, st.Port)
		}
	})
}

func TestSocketWhosePathWasTakenComesBack(t *testing.T) {
	for name, keys := range map[string][]string{"fds": nil, "proxy": {`activation = "proxy"`, `port = "auto"`}} {
		t.Run(name, func(t *testing.T) {
			on(t, []backend{detached}, func(w *world) {
				w.declare(append([]string{`sockets = { a = "a.sock" }`}, keys...)...)
				keeper, socket := w.up().KeeperPID, filepath.Join(w.dir, "a.sock")
				w.write("a.sock", "somebody's file")
				if st := w.await(supervisor.Failed); !strings.Contains(st.Reason, "a.sock") || st.KeeperPID != keeper {
					w.Fatalf("%+v", st)
				}
				w.expectStarts(1)
				w.check(os.Remove(socket))
				testenv.Eventually(w, "it answers again", func() error {
					_, err := tell(socket, "pid")
					return err
				})
			})
		})
	}
}
