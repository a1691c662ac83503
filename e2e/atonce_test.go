package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

const atOnce = `on_stale = "at-once"`

// declarePython declares a program that appends the version of its module to
// the file "launches", if the module can be imported.
func (w *world) declarePython(keys ...string) {
	w.write("app.py", "open('../attempts', 'a').write('x')\nimport util\nopen('../launches', 'a').write(util.V)\n"+pythonWaits)
	w.write("util.py", "V = '1'")
	w.write("toolctl.toml", "[daemon.d]\ncommand = [\"python3\", \"-SB\", \"app.py\"]\nready = { log = \"^up\" }\n"+strings.Join(keys, "\n")+"\n")
}

func (w *world) awaitFile(name, want string) {
	w.Helper()
	testenv.Eventually(w, name+" holds "+want, func() error {
		if got, _ := os.ReadFile(filepath.Join(w.root, name)); string(got) != want {
			return fmt.Errorf("it holds %q", got)
		}
		return nil
	})
}

func (w *world) awaitNote(text string) supervisor.Status {
	w.Helper()
	return w.awaitStatus("noted for "+text, func(st supervisor.Status) bool { return strings.Contains(strings.Join(st.StaleNotes, "\n"), text) })
}

func (w *world) watcher() (id proc.ID) {
	w.Helper()
	testenv.Eventually(w, "a watcher runs", func() error {
		watcher, _ := instance.Dir(w.instanceDir()).Watcher()
		if id = watcher.Process; !id.Alive() {
			return errors.New("none does")
		}
		return nil
	})
	return id
}

// pause is long enough for a restart that must not come to have begun, on a machine that is not busy.
func pause() { time.Sleep(400 * time.Millisecond) }

func TestAtOnceFollowsEditsThroughAFailureUntilAStop(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declarePython(atOnce)
		w.up()
		watcher := w.watcher()
		// While it is frozen the saves are one burst, however busy the machine is.
		w.check(watcher.Signal(syscall.SIGSTOP))
		for _, version := range "abc2" {
			w.write("util.py", fmt.Sprintf("V = '%c'", version))
		}
		w.check(watcher.Signal(syscall.SIGCONT))
		w.awaitFile("launches", "12")
		w.await(supervisor.Ready)

		w.write("util.py", "V = (")
		w.await(supervisor.Failed)
		w.write("util.py", "V = (")
		w.write("unused.py", "")
		pause()
		w.write("more.py", "V = '3'")
		w.write("util.py", "from more import V")
		w.awaitFile("launches", "123")
		w.awaitFile("attempts", "xxxx")
		w.write("more.py", "V = '4'")
		w.awaitFile("launches", "1234")

		w.await(supervisor.Ready)
		if w.run("stop"); watcher.Alive() {
			w.Error("the watcher has outlived the stop")
		}
		w.write("more.py", "V = '5'")
		pause()
		w.awaitFile("launches", "1234")
	})
}

func TestAtOnceFollowsTheImportsOfAFailedProgramThatRunsAfterAnother(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declarePython()
		w.write("toolctl.toml", "[daemon.d]\ncommand = \"mkdir -p data && python3 -SB app.py\"\nready = { log = \"^up\" }\n"+atOnce+"\n")
		w.up()
		w.write("util.py", "from more import V")
		w.await(supervisor.Failed)
		w.write("more.py", "V = '2'")
		w.awaitFile("launches", "12")
	})
}

func TestAtOnceFollowsTheProgramAndTheManifest(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.place("witness", "bin/w")
		w.write("toolctl.toml", w.witness("d", []string{"bin/w"}, atOnce))
		st := w.up()
		w.check(os.RemoveAll(filepath.Join(w.dir, "bin")))
		w.place("witness2", "bin/w")
		st = w.awaitSuccessor(st.PID)

		w.write("toolctl.toml", "[daemon.d")
		if w.awaitNote("toolctl.toml"); w.status().PID != st.PID {
			w.Fatal("a broken manifest has restarted it")
		}
		w.write("toolctl.toml", w.witness("d", []string{"bin/w"}, atOnce, `stop_timeout = "9s"`))
		w.awaitSuccessor(st.PID)
		w.expectStarts(3)
	})
}

func TestAtOnceHasAWatcherAfterAKillAndAfterAStartByTheManager(t *testing.T) {
	on(t, []backend{detached, installed, job}, func(w *world) {
		w.declarePython(atOnce)
		st := w.up()
		w.check(w.watcher().Signal(syscall.SIGKILL))
		w.write("util.py", "V = '2'")
		w.awaitFile("launches", "12")
		if w.await(supervisor.Ready); w.backend == installed {
			w.run("stop")
			w.systemctl("start", st.Unit)
			w.write("util.py", "V = '3'")
			w.awaitFile("launches", "1223")
		}
	})
}

func TestAtOnceRunsTheTasksThatAreDue(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		w.declarePython(atOnce, `needs = "build"`, "[task.build]", `command = "cp src/v/util.txt util.py && grep -q V util.py"`, `watch = "src/**/*.txt"`)
		w.write("src/v/util.txt", "V = '1'")
		w.up()
		w.write("src/v/util.txt", "V = '2'")
		w.awaitFile("launches", "12")
		pid := w.await(supervisor.Ready).PID
		w.write("src/v/util.txt", "")
		if w.awaitNote("it needs build").PID != pid {
			w.Fatal("a failed build has restarted it")
		}
		w.write("src/v/util.txt", "V = '2'")
		w.awaitStatus("fresh, without the failure", func(st supervisor.Status) bool { return st.PID == pid && len(st.StaleNotes) == 0 })
		w.write("src/v/util.txt", "V = '3'")
		w.awaitFile("launches", "123")
	})
}

func TestAtOnceNamesAFileThatLoops(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declarePython(atOnce, `watch = "data"`)
		w.write("data/conf", "")
		w.write("util.py", "import os\nV = '1'\nopen('data/pid', 'w').write(str(os.getpid()))")
		w.run("start")
		w.awaitNote(filepath.Join(w.dir, "data/pid"))
		w.expect(w.try("logs", "d"), 0, "data/pid", "ignore")
		pid := w.await(supervisor.Ready).PID
		if pause(); w.status().PID != pid {
			w.Fatal("it still loops")
		}
		w.write("data/conf", "edited")
		w.awaitSuccessor(pid)
	})
}

func TestUpWatchRestartsAndOutlastsAFailure(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		w.declarePython()
		up := w.command(w.toolctl, "up", "--watch")
		output := must(os.Create(filepath.Join(w.root, "up")))
		defer output.Close()
		up.Stdout, up.Stderr = output, output
		defer func() { w.Logf("up printed:\n%s", must(os.ReadFile(output.Name()))) }()
		w.check(up.Start())
		w.await(supervisor.Ready)
		w.write("util.py", "V = (")
		w.await(supervisor.Failed)
		w.write("util.py", "V = '2'")
		w.awaitFile("launches", "12")
		w.await(supervisor.Ready)
		w.check(up.Process.Signal(os.Interrupt))
		if w.check(up.Wait()); w.status().State != supervisor.Stopped {
			w.Fatalf("after the interrupt: %+v", w.status())
		}
	})
}

func TestAtOnceWithOverlapKeepsTheOldProgramThroughABrokenSave(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declarePython(atOnce, "overlap = true")
		pid := w.up().PID
		w.write("util.py", "V = '2'") // a broken save during the watcher's first look may be tried twice
		w.awaitSuccessor(pid)
		pid = w.status().PID
		w.write("util.py", "V = (")
		w.awaitNote("failed")
		w.write("util.py", "V = (")
		if pause(); w.expectStale(supervisor.Stale).PID != pid {
			w.Fatal("the old program was replaced")
		}
		w.write("util.py", "V = '3'")
		w.awaitSuccessor(pid)
		w.awaitFile("launches", "123")
		w.awaitFile("attempts", "xxxx")
		w.expectStale(supervisor.Fresh)
	})
}
