package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// expectHistory checks that the history holds the texts in the given order.
func (w *world) expectHistory(texts ...string) {
	w.Helper()
	history := w.run("history", "d").stdout
	rest := history
	for _, text := range texts {
		var found bool
		if _, rest, found = strings.Cut(rest, text); !found {
			w.Fatalf("want %q in order in\n%s", texts, history)
		}
	}
}

func TestProgramThatHangsIsReplacedAndHistorySaysWhy(t *testing.T) {
	for why, key := range map[string]string{
		"health checks": `health = { http = "/", every = "20ms", timeout = "3s", failures = 2 }`,
		"watchdog":      `watchdog = "5s"`,
	} {
		t.Run(why, func(t *testing.T) {
			on(t, everywhere, func(w *world) {
				w.declare(`port = "auto"`, key)
				st := w.up()
				w.ask(portAddress(st.Port), "hang")
				w.awaitSuccessor(st.PID)
				w.expectHistory("degraded", "restarting", why, "ready")
			})
		})
	}
}

func TestUnhealthyNativeDaemonIsReplacedByItsManager(t *testing.T) {
	t.Parallel()
	each(t, managed, true, func(w *world) {
		w.declare(`port = "auto"`, `health = { port = true, every = "20ms", timeout = "10s" }`)
		st := w.up()
		w.ask(portAddress(st.Port), "hang")
		st = w.awaitSuccessor(st.PID)
		w.expectHistory("degraded", "3 health checks", "ready")
		w.kill(st.PID)
		w.awaitSuccessor(st.PID)
	})
}

func TestDegradedDaemonRecoversWithoutARestart(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare(`port = "auto"`, `health = { http = "/", every = "20ms", timeout = "10s", failures = 100000 }`)
		w.up()
		cure := w.setControlFile("sick", "")
		w.await(supervisor.Degraded)
		w.expect(w.try("status", "d"), 3, "degraded")
		cure()
		w.await(supervisor.Ready)
		w.expectStarts(1)
	})
}

func TestCrashLoopEndsInFailedAndTheNextStartTriesAgain(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = `+quote(address)+` }`, "retries = 6") // the default, unless it is installed
		w.up()
		repair := w.setControlFile("fail", "broken")
		_, _ = tell(address, "exit 7")
		if st := w.await(supervisor.Failed); !strings.Contains(st.Reason, "status 3") || st.Restarts != 6 {
			w.Fatalf("%+v", st)
		}
		w.expectHistory("status 7", "next try in 100ms", "next try in 1.6s", "crash loop")
		if history := w.run("history", "d").stdout; strings.Count(history, "restarting") > 7 {
			w.Fatalf("want a line for each of the six restarts, and at most one for the seventh crash:\n%s", history)
		}
		repair()
		if w.run("start"); w.pidAt(address) != w.status().PID {
			w.Fatal("another process answers")
		}
	})
}

func TestNativeCrashLoopEndsInFailedAndTheNextStartTriesAgain(t *testing.T) {
	t.Parallel()
	each(t, managed, true, func(w *world) {
		address := tcp()
		// launchd restarts an agent that waits for connections only at the next one.
		w.declare(`sockets = { a = `+quote(address)+` }`, `autostart = "login"`)
		pid := w.up().PID
		repair := w.setControlFile("fail", "broken")
		w.kill(pid)
		w.awaitStatus("failed for good", func(st supervisor.Status) bool {
			return st.State == supervisor.Failed && strings.Contains(st.Reason, "crash loop")
		})
		repair()
		if w.run("start"); w.pidAt(address) != w.status().PID {
			w.Fatal("another process answers")
		}
	})
}

func TestRestartPolicies(t *testing.T) {
	for _, c := range []struct {
		policy, status string
		want           supervisor.State
	}{{"on-failure", "0", supervisor.Stopped}, {"always", "0", supervisor.Ready}, {"never", "5", supervisor.Failed}} {
		t.Run(c.policy, func(t *testing.T) {
			on(t, []backend{detached, transient, job}, func(w *world) {
				w.declare(`port = "auto"`, `restart = "`+c.policy+`"`)
				first := w.up()
				_, _ = tell(portAddress(first.Port), "exit "+c.status)
				st := w.awaitStatus(string(c.want), func(st supervisor.Status) bool { return st.State == c.want && st.PID != first.PID })
				if st.LastExit != "exited with status "+c.status {
					w.Fatalf("%+v", st)
				}
			})
		})
	}
}

func TestProgramEndsWhenItsKeeperIsKilled(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declare(`port = "auto"`)
		st := w.up()
		program, child := w.identify(st.PID), w.child(st, "sleep", "600")
		w.kill(st.KeeperPID)
		w.check(program.Wait(w.Context()))
		if w.backend == detached {
			w.await(supervisor.Failed)
			w.run("start")
		}
		if w.awaitSuccessor(st.PID); child.Alive() {
			w.Fatal("the old program's child is still there")
		}
	})
}

func TestKilledNativeDaemonReleasesItsLockAlthoughItsChildLives(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached}, true, func(w *world) {
		w.declare(`port = "auto"`, `sockets = { a = "a.sock" }`)
		st := w.up()
		child := w.child(st, "sleep", "600")
		if w.kill(st.PID); !child.Alive() || w.status().State != supervisor.Failed {
			w.Fatalf("%+v", w.status())
		}
		if w.up().PID != w.pidAt(filepath.Join(w.dir, "a.sock")) || child.Alive() {
			w.Fatal("the next start has not cleared up")
		}
	})
}

func TestManagerReplacesAKilledNativeDaemonAndItsChild(t *testing.T) {
	t.Parallel()
	each(t, []backend{transient, installed, job}, true, func(w *world) {
		w.declare(`port = "auto"`)
		st := w.up()
		child := w.child(st, "sleep", "600")
		w.kill(st.PID)
		if w.awaitSuccessor(st.PID); child.Alive() {
			w.Fatal("the child lives beside the new daemon")
		}
	})
}

func TestFrozenDaemonIsUnresponsiveAndIsNotStartedTwice(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		st := w.up()
		for _, pid := range []int{st.PID, st.KeeperPID} {
			if pid == 0 {
				continue
			}
			frozen := w.freeze(pid)
			w.await(supervisor.Unresponsive)
			w.declare(`sockets = { a = "a.sock" }`, `start_timeout = "100ms"`)
			w.expect(w.try("start"), 1, "suspended", "toolctl restart d")
			w.check(frozen.Signal(syscall.SIGCONT))
			w.await(supervisor.Ready)
		}
		if w.pidAt(filepath.Join(w.dir, "a.sock")) != st.PID {
			w.Fatal("another process answers")
		}
		w.declare(`sockets = { a = "a.sock" }`, `stop_timeout = "1s"`)
		w.freeze(holder(st))
		w.run("restart")
		w.expectStarts(2)
	})
}

// The cgroup freezer leaves no sign on a process, so this one looks merely slow.
func TestSilentDaemonIsUnresponsiveAndKeepsItsSocket(t *testing.T) {
	hostedAndNative(t, []backend{transient}, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		st := w.up()
		cgroup := "/sys/fs/cgroup" + w.systemctl("show", "--value", "-p", "ControlGroup", st.Unit)
		w.check(os.WriteFile(cgroup+"/cgroup.freeze", []byte("1"), 0))
		thaw := sync.OnceFunc(func() {
			w.check(os.WriteFile(cgroup+"/cgroup.freeze", []byte("0"), 0))
			w.setenv(testenv.Patience...)
		})
		defer thaw()
		testenv.Eventually(w, "it is frozen", func() error {
			if events := string(must(os.ReadFile(cgroup + "/cgroup.events"))); !strings.Contains(events, "frozen 1") {
				return errors.New(events)
			}
			return nil
		})
		w.setenv("TOOLCTL_HANDSHAKE_TIMEOUT=200ms")
		w.expect(w.try("status", "d"), 3, "unresponsive", "no answer within 200ms")
		w.declare(`sockets = { a = "a.sock" }`, `start_timeout = "500ms"`)
		w.expect(w.try("start"), 1, "no answer within 200ms", "restart replaces it")
		if thaw(); w.expectServing(filepath.Join(w.dir, "a.sock")).PID != st.PID {
			w.Fatal("it was replaced")
		}
	})
}

func TestStartReplacesAFrozenDaemonThatHasAHealthCheck(t *testing.T) {
	hostedAndNative(t, []backend{detached, transient}, func(w *world) {
		w.declare(`port = "auto"`, `health = { port = true, every = "1h" }`, `start_timeout = "4s"`)
		st := w.up()
		w.freeze(holder(st))
		w.run("start")
		w.expectStarts(2)
		w.expectHistory("unresponsive", "ready")
	})
}

// holder returns the pid of the process that holds the instance lock.
func holder(st supervisor.Status) int {
	if st.KeeperPID != 0 {
		return st.KeeperPID
	}
	return st.PID
}

func TestDeletedFilesLeaveOneWorkingDaemon(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		socket, pid := filepath.Join(w.dir, "a.sock"), w.up().PID
		for _, name := range []string{"control.sock", "gate.lock", "record.json", "launch.json", ".", "../.."} {
			_ = os.RemoveAll(filepath.Join(w.instanceDir(), name)) // the daemon may be restoring it already
			if w.run("start"); w.status().PID != pid || w.pidAt(socket) != pid {
				w.Fatalf("without %s: %+v", name, w.status())
			}
		}
		w.expectStarts(1)
		w.check(os.Remove(socket))
		testenv.Eventually(w, "the socket is back", func() error {
			w.try("start")
			_, err := tell(socket, "pid")
			return err
		})
		w.run("restart")
		w.pidAt(socket)
	})
}

func TestDaemonEndsWithItsProjectAndPruneClearsTheRest(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		process, dir := w.identify(holder(w.up())), w.instanceDir()
		if w.run("prune"); !process.Alive() {
			w.Fatal("prune has ended a live daemon")
		}
		w.check(os.RemoveAll(w.dir))
		w.check(process.Wait(w.Context()))
		w.dir = w.root
		launch, _ := instance.Dir(dir).Launch()
		pruned := w.try("prune")
		w.expect(pruned, 0)
		if _, err := os.Stat(dir); err == nil || len(w.statuses("--all")) > 0 {
			w.Fatalf("prune has left %s", dir)
		}
		if _, err := dial(address); err == nil {
			w.Fatalf("the socket of %s unit %q still listens after %s", launch.Backend, launch.Unit, pruned)
		}
	})
}
