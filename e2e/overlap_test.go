package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// declareOverlap declares a witness that may run twice, and is stale after each change of the file "version".
func (w *world) declareOverlap(keys ...string) {
	w.Helper()
	w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness"), "-overlap"}, append(keys, "overlap = true", `watch = "version"`)...))
}

func (w *world) makeStale() { w.write("version", instance.NewID()) }

func proxied(address string) []string {
	return []string{`sockets = { a = ` + quote(address) + ` }`, `activation = "proxy"`, `port = "auto"`}
}

// programs returns the witnesses that run.
func (w *world) programs() (running []int) {
	for _, entry := range w.journal("start") {
		id, err := proc.Identify(must(strconv.Atoi(entry)))
		if state, _ := id.Getenv(instance.EnvStateDir); err == nil && state == w.state {
			running = append(running, id.PID)
		}
	}
	return running
}

// awaitOneProgram returns the status once no upgrade is under way.
func (w *world) awaitOneProgram() supervisor.Status {
	w.Helper()
	return w.awaitStatus("ready with one program", func(st supervisor.Status) bool {
		return st.State == supervisor.Ready && st.NextPID == 0 && st.PreviousPID == 0 && slices.Equal(w.programs(), []int{st.PID})
	})
}

// stallUpgrade begins a restart, and returns once the new program runs and is not ready.
func (w *world) stallUpgrade() (resume func(), client *os.Process, wait func() result) {
	w.Helper()
	resume, starts := w.setControlFile("stall", ""), len(w.journal("start"))
	cmd, wait := w.background("restart", "d")
	w.awaitJournal("start", starts+1)
	w.awaitStatus("upgrading", func(st supervisor.Status) bool { return st.NextPID != 0 })
	return resume, cmd.Process, wait
}

func TestOverlapKeepsTheOldProgramUnlessTheNewOneIsReady(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := tcp()
		w.declareOverlap(proxied(address)...)
		w.up()
		commands := [][]string{{"start"}, {"restart"}, {"restart", "--if-stale"}}
		if w.backend.installs() {
			commands = append(commands, []string{"install"})
		}
		for i, command := range commands {
			old, stored := w.awaitOneProgram(), must(os.ReadFile(filepath.Join(w.instanceDir(), "launch.json")))
			w.declareOverlap(append(proxied(address), fmt.Sprintf(`env = { TURN = "%d" }`, i))...)
			repair := w.setControlFile("fail", "the new one is broken")
			stop := startTraffic(address)
			r := w.expect(w.try(command...), 1, "the upgrade failed: it exited with status 3", "| the new one is broken")
			if strings.Contains(r.stderr, "has started") {
				w.Errorf("the old program's output is shown: %s", r)
			}
			st := w.expectServing(address)
			if st.PID != old.PID || st.Port != old.Port || st.Stale != supervisor.Stale || !strings.Contains(st.UpgradeError, "status 3") {
				w.Fatalf("after %s: %+v\nbefore: %+v", command, st, old)
			}
			if now := must(os.ReadFile(filepath.Join(w.instanceDir(), "launch.json"))); command[0] != "install" && !slices.Equal(now, stored) {
				w.Errorf("%s has changed the stored launch to %s", command, now)
			}
			w.expect(w.try("status"), 0, "the upgrade failed")
			w.expect(w.try("history", "d", "-n", "1"), 0, "the upgrade failed")

			repair()
			r = w.run(command...)
			st = w.awaitOneProgram()
			if st.PID == old.PID || st.Port == old.Port || st.KeeperPID != old.KeeperPID || st.Stale != supervisor.Fresh || st.UpgradeError != "" || strings.Contains(r.stderr, "overlap") {
				w.Fatalf("after %s: %+v\nbefore: %+v", r, st, old)
			}
			if seen := stop(); len(seen.refused)+len(seen.failed) > 0 || seen.served == 0 {
				w.Fatalf("%s: %+v", command, seen)
			}
		}
		// A crash brings back the launch that has taken over.
		w.kill(w.status().PID)
		w.awaitOneProgram()
		if env := w.ask(address, "env"); !strings.Contains(env, fmt.Sprintf("TURN=%d", len(commands)-1)) {
			w.Errorf("after a crash: %s", env)
		}
	})
}

func TestOverlapNeedsNoAddress(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declareOverlap()
		old := w.up()
		resume, _, wait := w.stallUpgrade()
		if st := w.status(); st.State != supervisor.Ready || st.PID != old.PID || len(w.programs()) != 2 {
			w.Fatalf("during the upgrade: %+v", st)
		}
		resume()
		w.expect(wait(), 0, "restarted")
		if st := w.awaitOneProgram(); st.PID == old.PID || st.Unit != old.Unit || !slices.Equal(w.journal("end"), []string{strconv.Itoa(old.PID)}) {
			w.Fatalf("%+v; ended: %v", st, w.journal("end"))
		}
	})
}

func TestOldProgramDoesNotPassTheNewOnesProbe(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string]func(address string) []string{
		"notify": func(a string) []string { return []string{`sockets = { a = ` + quote(a) + ` }`} },
		"log": func(a string) []string {
			return []string{`sockets = { a = ` + quote(a) + ` }`, `ready = { log = "is serving" }`}
		},
		"http-tcp": func(a string) []string {
			return []string{`sockets = { a = ` + quote(a) + ` }`, `ready = { http = "/" }`}
		},
		"http-unix": func(a string) []string {
			return []string{`sockets = { a = ` + quote(a) + `, http = "http.sock" }`, `ready = { http = "/" }`}
		},
		"http-proxy": func(a string) []string { return append(proxied(a), `ready = { http = "/" }`) },
		"port":       func(a string) []string { return append(proxied(a), `ready = "port"`) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, address := newWorld(t, detached), tcp()
			w.declareOverlap(keys(address)...)
			old := w.up()
			w.declareOverlap(append(keys(address), `start_timeout = "1s"`)...)
			resume, ended := w.setControlFile("stall", ""), make(chan result, 1)
			go func() { ended <- w.try("restart") }()
			for ; len(ended) == 0; time.Sleep(20 * time.Millisecond) {
				w.ask(address, "notify READY=1")
				w.ask(address, "say the old one is serving")
			}
			w.expect(<-ended, 1, "the upgrade failed: it was not ready within 1s", fmt.Sprintf("(pid %d) keeps serving", old.PID))
			resume()
			w.declareOverlap(keys(address)...)
			if st := w.expectServing(address); st.PID != old.PID || len(w.programs()) != 1 {
				w.Fatalf("%+v", st)
			}
			w.run("restart")
			if st := w.awaitOneProgram(); st.PID == old.PID || w.pidAt(address) != st.PID {
				w.Fatalf("%+v", st)
			}
		})
	}
}

func TestOverlapDrainsOpenConnections(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		address := tcp()
		w.declareOverlap(append(proxied(address), `stop_timeout = "2m"`, `stop_signal = "INT"`)...) // the witness dies of INT at once
		old := w.up()
		conn := must(dial(address))
		defer conn.Close()
		must(roundTrip(conn, "pid"))
		w.expect(w.try("restart"), 0, fmt.Sprintf("pid %d", old.PID), "is still finishing")
		if st := w.expectServing(address); st.PID == old.PID || st.PreviousPID != old.PID {
			w.Fatalf("%+v", st)
		}
		if pid, err := roundTrip(conn, "pid"); err != nil || pid != strconv.Itoa(old.PID) {
			w.Fatalf("the open connection: %q, %v", pid, err)
		}
		_, wait := w.background("restart") // it must not make a third program
		conn.Close()
		w.expect(wait(), 0)
		w.awaitOneProgram()
		w.expectStarts(3)
	})
}

func TestOverlapLeavesTheSocketsModeAndTheOtherProgramsChildren(t *testing.T) {
	testenv.Need(t, "python3")
	on(t, []backend{detached}, func(w *world) {
		address := tcp()
		w.declareOverlap(`sockets = { a = `+quote(address)+` }`, `port = "auto"`)
		st := w.up()
		orphan := func(st supervisor.Status) proc.ID {
			file := filepath.Join(w.root, instance.NewID())
			const script = "import os, sys, time\nif os.fork() == 0:\n os.setsid(); os.symlink(str(os.getpid()), sys.argv[1]); time.sleep(300)"
			w.ask(portAddress(st.Port), "run "+quote([]string{"python3", "-IS", "-c", script, file}))
			testenv.Eventually(w, "it has left its session", func() error { _, err := os.Readlink(file); return err })
			return w.identify(must(strconv.Atoi(must(os.Readlink(file)))))
		}
		first := orphan(st)
		defer func() { _ = first.Signal(syscall.SIGKILL) }()
		repair := w.setControlFile("fail", "")
		w.expect(w.try("restart"), 1)
		if repair(); !first.Alive() {
			w.Fatal("a failed upgrade has ended a child of the old program")
		}
		resume, _, wait := w.stallUpgrade()
		if mode := w.ask(address, "mode"); mode != "non-blocking" {
			w.Errorf("the socket has become %s under the old program", mode)
		}
		release := w.setControlFile("linger", "")
		resume()
		second := orphan(w.awaitSuccessor(st.PID))
		defer func() { _ = second.Signal(syscall.SIGKILL) }()
		release()
		w.expect(wait(), 0)
		// macOS cannot find a process that has left its session.
		if w.awaitOneProgram(); first.Alive() && !platform.MacOS || !second.Alive() {
			w.Fatalf("the old program's child lives: %t; the new one's: %t", first.Alive(), second.Alive())
		}
	})
}

func TestNewProgramTakesOverFromOneThatCrashes(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		address := tcp()
		w.declareOverlap(proxied(address)...)
		old := w.up()
		resume, _, wait := w.stallUpgrade()
		w.kill(old.PID)
		w.await(supervisor.Restarting)
		resume()
		w.expect(wait(), 0)
		w.expectServing(address)
		w.expectStarts(2)
	})
}

func TestChangeThatNeedsANewKeeperSaysThatItCannotOverlap(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declareOverlap(`sockets = { a = ` + quote(tcp()) + ` }`)
		old, address := w.up(), tcp()
		w.declareOverlap(`sockets = { a = ` + quote(address) + ` }`)
		w.expect(w.try("start"), 0, "cannot overlap", "a change of sockets needs a new keeper")
		if st := w.expectServing(address); st.KeeperPID == old.KeeperPID {
			w.Fatalf("%+v", st)
		} else if w.backend.name() != "systemd" {
			return
		}
		w.declareOverlap(`sockets = { a = `+quote(address)+` }`, `stop_timeout = "77s"`)
		w.expect(w.try("start"), 0, "cannot overlap", "needs a new unit")
	})
}

func TestKeeperOfTheReleaseIsNotAskedToOverlap(t *testing.T) {
	if why := os.Getenv(noReleaseVariable); why != "" {
		testenv.Skip(t, why)
	}
	on(t, []backend{detached, installed}, func(w *world) {
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness"), "-overlap"}))
		w.useToolctl("released-toolctl")
		old := w.up()
		w.useToolctl("toolctl")
		w.declareOverlap()
		w.expect(w.try("restart"), 0, "cannot overlap", "too old for overlap")
		replaced := w.awaitOneProgram()
		w.run("restart")
		if st := w.awaitOneProgram(); replaced.KeeperPID == old.KeeperPID || st.KeeperPID != replaced.KeeperPID || st.PID == replaced.PID {
			w.Fatalf("%+v\nthen %+v", replaced, st)
		}
	})
}

func TestKillInEachPhaseOfAnUpgradeLeavesOneProgram(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := tcp()
		w.declareOverlap(`sockets = { a = ` + quote(address) + ` }`)
		w.up()
		for _, victim := range []string{"client", "keeper"} {
			for _, phase := range []instance.UpgradePhase{instance.UpgradeStarting, instance.UpgradeDraining} {
				old := w.awaitOneProgram()
				w.makeStale()
				release, client, wait := w.stallUpgrade()
				if phase == instance.UpgradeDraining {
					resume := release
					release = w.setControlFile("linger", "")
					resume()
					w.awaitSuccessor(old.PID)
				}
				both := w.programs()
				if victim == "client" {
					_ = client.Kill() // it waits only a moment for the old program
				} else {
					w.kill(old.KeeperPID)
					testenv.Eventually(w, "both programs have ended with their keeper", func() error {
						if slices.ContainsFunc(w.programs(), func(pid int) bool { return slices.Contains(both, pid) }) {
							return errors.New("one runs")
						}
						return nil
					})
				}
				wait()
				release()
				w.run("start")
				if st := w.awaitOneProgram(); st.Stale != supervisor.Fresh || w.pidAt(address) != st.PID || victim == "client" && !slices.Contains(both, st.PID) {
					w.Fatalf("after the %s was killed while %s: %+v", victim, phase, st)
				}
			}
		}
		resume, client, wait := w.stallUpgrade()
		w.check(client.Kill())
		wait()
		resume()
		w.run("stop")
		w.expectNothingLeft(address)
	})
}

func TestAtOnceAndConcurrentRestartsOverlap(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		address := tcp()
		w.declareOverlap(`sockets = { a = `+quote(address)+` }`, `on_stale = "at-once"`, `health = { http = "/", every = "50ms", timeout = "1m", failures = 1 }`)
		old := w.up()
		repair := w.setControlFile("fail", "")
		w.makeStale()
		if st := w.awaitStatus("told of the failure", func(st supervisor.Status) bool { return st.UpgradeError != "" }); st.PID != old.PID {
			w.Fatalf("%+v", st)
		}
		repair()
		w.makeStale()
		w.awaitSuccessor(old.PID)
		w.awaitOneProgram()

		resume, _, first := w.stallUpgrade()
		var waits []func() result
		for range 3 {
			_, wait := w.background("restart", "d")
			waits = append(waits, wait)
		}
		resume()
		for _, wait := range append(waits, first) {
			w.expect(wait(), 0, "restarted")
		}
		if st := w.awaitOneProgram(); st.KeeperPID != old.KeeperPID || st.Restarts != 0 {
			w.Fatalf("%+v", st)
		}
	})
}

func TestRestartWithoutOverlapWaitsForTheUpgradeOfAKilledClient(t *testing.T) {
	on(t, []backend{transient}, func(w *world) {
		w.declareOverlap()
		w.up()
		resume, client, wait := w.stallUpgrade()
		w.check(client.Kill())
		wait()
		w.declare()
		_, err := w.client(func(_ *toolctl.Spec, opts *supervisor.Options) {
			opts.Progress = func(what string) {
				if strings.Contains(what, "the last upgrade") {
					resume()
				}
			}
		}).Restart(w.Context())
		w.check(err)
		w.expectStarts(3)
		if st := w.awaitOneProgram(); st.Stale != supervisor.Fresh || len(w.journal("end")) != 2 {
			w.Fatalf("%+v; ended: %v", st, w.journal("end"))
		}
	})
}

func TestCheckRefusesWhatCannotOverlap(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		for key, why := range map[string]string{"native = true": "holds the instance lock", "port = 8080": "cannot bind one fixed port"} {
			w.declareOverlap(key)
			w.expect(w.try("check"), 2, "overlap", why)
		}
	})
}
