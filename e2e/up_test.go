package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// foreground is a running "toolctl up".
type foreground struct {
	w *world
	*exec.Cmd
}

// startUp runs "toolctl up" in a process group of its own. Without stdout its output goes to a file.
func (w *world) startUp(stdout *os.File, args ...string) foreground {
	w.Helper()
	if stdout == nil {
		stdout = must(os.Create(filepath.Join(w.root, "up.out")))
	}
	defer stdout.Close()
	cmd := w.command(w.toolctl, append([]string{"up"}, args...)...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = stdout, stdout, &syscall.SysProcAttr{Setpgid: true}
	w.check(cmd.Start())
	w.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	return foreground{w, cmd}
}

// shows waits until the output has the texts, in this order.
func (f foreground) shows(texts ...string) {
	f.w.Helper()
	for i, text := range texts {
		texts[i] = regexp.QuoteMeta(text)
	}
	pattern := regexp.MustCompile("(?s)" + strings.Join(texts, ".*"))
	testenv.Eventually(f.w, "up shows "+pattern.String(), func() error {
		if out := must(os.ReadFile(filepath.Join(f.w.root, "up.out"))); !pattern.Match(out) {
			return fmt.Errorf("it shows:\n%s", out)
		}
		return nil
	})
}

// end sends a signal, if it is not zero, to the whole group as a terminal does.
func (f foreground) end(signal syscall.Signal, wantCode int) {
	f.w.Helper()
	if signal != 0 {
		f.w.check(syscall.Kill(-f.Process.Pid, signal))
	}
	if err := f.Wait(); f.ProcessState.ExitCode() != wantCode {
		out, _ := os.ReadFile(filepath.Join(f.w.root, "up.out"))
		f.w.Fatalf("up ended with %v, want status %d:\n%s", err, wantCode, out)
	}
}

const sleeper = "[daemon.other]\ncommand = [\"sleep\", \"600\"]\n"

func TestUpShowsOutputAndStatesAndStopsOnlyWhatItStarted(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}, `port = "auto"`)+sleeper)
		if w.backend.installs() {
			w.run("install", "d")
			w.run("stop", "d")
		}
		w.run("start", "other")
		other := w.statuses("other")[0].PID
		up := w.startUp(nil)
		up.shows("other | ==> ready", "(already running)")
		up.shows("d     | ==> starting", "d     | ==> ready, pid")
		w.ask(portAddress(w.status().Port), "say hello there")
		up.shows("d     | hello there\n")
		w.run("restart", "d")
		up.shows("hello there", "d     | ==> restarting", "d     | ==> ready")
		up.end(syscall.SIGINT, 0)
		if now := w.statuses(); now[0].State != supervisor.Stopped || now[1].PID != other {
			w.Fatalf("after the interrupt: %+v", now)
		}
		up.shows("restarting", "d     | ==> stopped")
	})
}

func TestUpShowsTheNewProgramAfterARestartWithOverlap(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\ncommand = 'cat hold; echo up; exec sleep 600'\nready = { log = 'up' }\noverlap = true\n")
		open := w.fifo("hold")
		up := w.startUp(nil)
		open().Close()
		up.shows("==> ready")
		done := make(chan result)
		go func() { done <- w.try("restart") }()
		hold := open()
		up.shows("==> restarting")
		hold.Close()
		w.expect(<-done, 0)
		up.shows("==> restarting", fmt.Sprintf("==> ready, pid %d\n", w.status().PID))
		up.end(syscall.SIGINT, 0)
	})
}

func TestUpThatIsKilledStopsWhatItStarted(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declare()
		if w.backend.installs() {
			w.run("install")
			w.run("stop")
		}
		up := w.startUp(nil)
		up.shows("d | ==> ready")
		up.end(syscall.SIGKILL, -1)
		w.await(supervisor.Stopped)
		w.expectNoProgram()
	})
}

func TestUpThatIsKilledDuringAStartLeavesNothing(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		w.declare(`start_timeout = "1h"`)
		w.setControlFile("stall", "")
		up := w.startUp(nil)
		w.awaitJournal("start", 1)
		up.end(syscall.SIGKILL, -1)
		w.await(supervisor.Stopped)
		w.expectNoProgram()
	})
}

func TestUpLeavesWhatAnotherHasStartedSinceAndReopensSockets(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		address := tcp()
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}, "sockets = { main = "+quote(address)+" }")+sleeper)
		w.run("start", "--lazy", "d")
		up := w.startUp(nil)
		up.shows("d     | ==> ready")
		up.shows("other | ==> ready")
		w.run("stop", "other")
		w.run("start", "other")
		other := w.statuses("other")[0].PID
		up.end(syscall.SIGHUP, 0)
		if now := w.statuses(); now[0].State != supervisor.Listening || now[1].PID != other {
			w.Fatalf("after the hang-up: %+v", now)
		}
		w.pidAt(address)
	})
}

func TestUpEndsWithItsDaemons(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}, `needs = "other"`, `restart = "never"`)+sleeper)
		undo := w.setControlFile("fail", "no luck")
		w.expect(w.try("up"), 1, "d     | no luck", "cannot start d", "other | ==> stopped")
		undo()

		up := w.startUp(nil)
		up.shows("d     | ==> ready")
		w.run("stop")
		up.end(0, 0)

		up = w.startUp(nil)
		up.shows("d     | ==> ready")
		w.kill(w.status().PID)
		w.run("stop", "other")
		up.end(0, 1)
	})
}

func TestUpIsNotHeldUpByItsReader(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\ncommand = 'seq 3000000; touch written; exec sleep 600'\n")
		reader, writer, err := os.Pipe()
		w.check(err)
		up := w.startUp(writer)
		testenv.Eventually(w, "the daemon has written all", func() error {
			_, err := os.Stat(filepath.Join(w.dir, "written"))
			return err
		})
		up.end(syscall.SIGTERM, 0)
		if st := w.status(); st.State != supervisor.Stopped {
			w.Fatalf("with a stalled reader: %+v", st)
		}

		// A reader that has gone ends it too.
		reader.Close()
		reader, writer, err = os.Pipe()
		w.check(err)
		reader.Close()
		w.startUp(writer).end(0, 0)
		w.expectNoProgram()
	})
}
