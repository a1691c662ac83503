package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// task returns the table of a task that notes each of its runs, and then runs a script.
func task(name, script string, keys ...string) string {
	return fmt.Sprintf("[task.%s]\ncommand = %s\n%s\n", name, quote("echo "+name+" >>runs; "+script), strings.Join(keys, "\n"))
}

// project writes a manifest with the witness "d" and further tables.
func (w *world) project(keys []string, tables ...string) {
	w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}, keys...)+strings.Join(tables, ""))
}

// expectRuns checks which tasks have run since the last check, in order.
func (w *world) expectRuns(want ...string) {
	w.Helper()
	path := filepath.Join(w.dir, "runs")
	data, _ := os.ReadFile(path)
	if got := strings.Fields(string(data)); strings.Join(got, " ") != strings.Join(want, " ") {
		w.Fatalf("the tasks %v have run, want %v", got, want)
	}
	os.Remove(path)
}

// fifo makes a named pipe in the project. A script that reads it waits until open
// has been called, which in turn waits for the script, and its result is closed.
func (w *world) fifo(name string) (open func() *os.File) {
	path := filepath.Join(w.dir, name)
	w.check(syscall.Mkfifo(path, 0o600))
	return func() *os.File { return must(os.OpenFile(path, os.O_WRONLY, 0)) }
}

func TestTasksRunOnlyWhenDue(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.write("schema", "1")
		w.project([]string{`needs = ["migrate", "prepare"]`},
			task("init", "mkdir data", `creates = "data"`),
			task("migrate", "cat schema; ! grep -q bad schema", `watch = "schema"`, `needs = "init"`),
			task("prepare", "true", `needs = "migrate"`))
		pid := w.up().PID
		w.expectRuns("init", "migrate", "prepare")
		w.run("start", "d")
		w.expectRuns()

		w.write("schema", "2")
		if st := w.statuses("migrate")[0]; st.State != supervisor.Due || st.Kind != supervisor.KindTask || st.LastRun.IsZero() {
			w.Fatalf("after an edit: %+v", st)
		}
		w.run("start", "d")
		w.expectRuns("migrate")

		w.write("schema", "bad statement")
		w.expect(w.try("start", "d"), 1, "bad statement", "exited with status 1")
		w.expectRuns("migrate")
		if st := w.status(); st.PID != pid || len(st.FailedNeeds) != 1 || w.statuses("migrate")[0].State != supervisor.Failed {
			w.Fatalf("after a failed task: %+v", st)
		}

		w.write("schema", "2")
		w.check(os.Remove(filepath.Join(w.dir, "data")))
		w.run("restart", "d")
		w.expectRuns("init", "migrate", "prepare")
		w.expect(w.try("logs", "migrate"), 0, "bad statement")
		w.expect(w.try("history", "migrate"), 0, "running", "failed", "done")
	})
}

func TestConcurrentStartsRunEachTaskOnce(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.write("input", "1")
		w.project([]string{`needs = "c"`},
			task("a", "touch made", `creates = "made"`), task("b", "true", `watch = "input"`, `needs = "a"`), task("c", "true", `needs = "b"`))
		if w.backend.installs() {
			w.up()
			w.run("stop", "d")
			w.expectRuns("a", "b", "c")
			w.check(os.Remove(filepath.Join(w.dir, "made")))
		}
		var group sync.WaitGroup
		for range 20 {
			group.Go(func() {
				if r := w.try("start", "d"); r.code != 0 {
					w.Error(r)
				}
			})
		}
		group.Wait()
		w.expectRuns("a", "b", "c")
	})
}

func TestTaskOutlivesItsCaller(t *testing.T) {
	on(t, []backend{detached, transient, job}, func(w *world) {
		w.write("toolctl.toml", task("t", "cat hold; touch made", `creates = "made"`))
		open := w.fifo("hold")
		caller := w.command(w.toolctl, "start", "t")
		w.check(caller.Start())
		hold := open()
		w.check(caller.Process.Kill())
		_ = caller.Wait()
		if st := w.statuses("t")[0]; st.State != supervisor.Running || st.PID == 0 {
			w.Fatalf("after its caller was killed: %+v", st)
		}
		hold.Close()
		w.run("start", "t")
		w.expectRuns("t")
	})
}

func TestInterruptedTaskIsNotDone(t *testing.T) {
	on(t, []backend{detached, transient, job}, func(w *world) {
		w.write("toolctl.toml", task("t", "touch made; cat hold", `creates = "made"`))
		open := w.fifo("hold")
		for _, interrupt := range []func(){
			func() { w.run("stop", "t") },
			func() { w.kill(w.statuses("t")[0].KeeperPID) },
		} {
			done := make(chan result)
			go func() { done <- w.try("start", "t") }()
			hold := open()
			interrupt()
			w.expect(<-done, 1)
			hold.Close()
			w.expectRuns("t")
		}
		w.check(os.Remove(filepath.Join(w.dir, "hold")))
		w.write("hold", "")
		w.run("start", "t")
		w.run("start", "t")
		w.expectRuns("t")
	})
}

func TestTaskTimeoutAndForegroundRun(t *testing.T) {
	on(t, []backend{detached, transient, job}, func(w *world) {
		w.write("toolctl.toml", task("slow", "sleep 600", `timeout = "200ms"`)+task("odd", "echo output; exit 7", `creates = "toolctl.toml"`))
		w.expect(w.try("start", "slow"), 1, "timeout of 200ms")
		w.run("start", "odd")
		w.expect(w.try("run", "odd"), 7, "output")
		w.run("start", "odd") // the path was not made by the run that failed
	})
}

func TestProgramMayBeMissingUntilItsTaskHasRun(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.write("source", "1")
		w.write("toolctl.toml", w.witness("d", []string{"./built"}, `needs = "build"`)+
			task("build", "! grep error source && cp "+testenv.Bin("witness")+"$(grep -x 2 source) new && mv new built", `watch = "source"`))
		w.run("check")
		pid := w.up().PID
		w.write("source", "the same bytes")
		w.run("start")
		w.write("source", "a compile error")
		w.expect(w.try("start"), 1, "a compile error")
		if w.status().PID != pid {
			w.Fatal("it was restarted")
		}
		w.write("source", "2")
		if w.run("start"); w.status().PID == pid {
			w.Fatal("it was not restarted after a build that changed it")
		}
		w.expectRuns("build", "build", "build", "build")
	})
}

func TestConnectionRunsTheTasksOfALazyDaemon(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := tcp()
		w.write("schema", "1")
		w.project([]string{`needs = "prepare"`, "sockets = { s = " + quote(address) + " }"},
			task("migrate", "true", `watch = "schema"`), task("prepare", "true", `needs = "migrate"`))
		w.arm()
		w.expectRuns("migrate")
		w.write("schema", "2")
		pid := w.pidAt(address)
		w.expectRuns("migrate", "prepare")
		w.await(supervisor.Ready) // it answers sooner, and a kill then would fail the start
		w.kill(pid)
		w.awaitSuccessor(pid)
		w.expectRuns()
	})
}

func TestManagerAndToolctlAgreeAboutAFailedNeed(t *testing.T) {
	on(t, []backend{installed}, func(w *world) {
		w.project([]string{`needs = ["db", "prepare"]`, "retries = 0"}, task("prepare", "true"),
			"[daemon.db]\ncommand = 'test ! -e broken && echo up && exec sleep 600'\nready = { log = 'up' }\nrestart = 'never'\n")
		unit := w.up().Unit
		w.kill(w.statuses("db")[0].PID)
		w.awaitStatus("aware of its need", func(st supervisor.Status) bool {
			return st.State == supervisor.Ready && strings.Contains(st.Reason, "db")
		})
		w.run("stop")
		w.write("broken", "")
		w.expect(w.try("start", "d"), 1, "db")
		if r := capture(w.command("systemctl", "--user", "start", unit)); r.code == 0 {
			w.Fatalf("systemctl started it: %s", r)
		}
		if st := w.await(supervisor.Failed); !strings.Contains(st.Reason, "it needs db") {
			w.Fatalf("%+v", st)
		}
		w.check(os.Remove(filepath.Join(w.dir, "broken")))
		os.Remove(filepath.Join(w.dir, "runs"))
		w.systemctl("start", unit)
		w.expectRuns("prepare")
		w.expectStarts(2)
	})
}
