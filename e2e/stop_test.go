package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// background starts toolctl, and returns it and a function that waits for it.
func (w *world) background(args ...string) (*exec.Cmd, func() result) {
	w.Helper()
	cmd := w.command(testenv.Bin("toolctl"), args...)
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	w.check(cmd.Start())
	wait := sync.OnceValue(func() result {
		_ = cmd.Wait()
		return result{args, stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
	})
	w.Cleanup(func() {
		_ = cmd.Process.Kill()
		wait()
	})
	return cmd, wait
}

func TestStopEndsEveryProcess(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`port = "auto"`, `stop_timeout = "300ms"`)
		st := w.up()
		children := []string{"exec sleep 600", "trap '' TERM; exec sleep 600"}
		if !platform.MacOS && (!w.native || w.backend.name() == "systemd") {
			children = append(children, "exec setsid sleep 600")
		}
		for _, script := range children {
			child := w.child(st, "sh", "-c", script)
			defer func() {
				if child.Alive() {
					w.Errorf("%q has outlived the stop: %v", script, child.Signal(syscall.SIGKILL))
				}
			}()
		}
		w.setControlFile("linger", "")
		w.run("stop")
		if w.expectNoProgram(); w.status().State != supervisor.Stopped {
			w.Fatalf("%+v", w.status())
		}
	})
}

func TestRestartWaitsForASlowExit(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`stop_timeout = "2m"`, `start_timeout = "20s"`)
		old := w.identify(w.up().PID)
		proceed := w.setControlFile("linger", "")
		_, restart := w.background("restart")
		w.await(supervisor.Restarting)
		w.setenv("TOOLCTL_LOCK_TIMEOUT=1500ms")
		w.expect(w.try("stop"), 1, "the restart by process", "still at work")
		w.setenv("TOOLCTL_LOCK_TIMEOUT=")
		if !old.Alive() || w.status().State != supervisor.Restarting {
			w.Fatalf("%+v", w.status())
		}
		// A manager stops the old daemon within the new one's claim.
		if claim, open := instance.Dir(w.instanceDir()).Claim(); open && time.Until(claim.Deadline) < time.Minute {
			w.Fatalf("the restart would give up at %s", claim.Deadline)
		}
		proceed()
		w.expect(restart(), 0)
		if w.expectStarts(2); len(w.journal("end")) != 1 {
			w.Fatal("the old daemon was not let finish")
		}
	})
}

func TestRestartSaysWhatItWaitsFor(t *testing.T) {
	hostedAndNative(t, inProcess, func(w *world) {
		w.declare(`stop_timeout = "2m"`)
		w.up()
		proceed, said := sync.OnceFunc(w.setControlFile("linger", "")), ""
		client := w.client(func(_ *toolctl.Spec, opts *supervisor.Options) {
			opts.Progress = func(waitingFor string) {
				if said += waitingFor + "\n"; strings.Contains(waitingFor, "to stop") {
					proceed()
				}
			}
		})
		if _, err := client.Restart(w.Context()); err != nil || !strings.Contains(said, "to stop (up to 2m0s)\nwaiting for it to be ready") {
			w.Fatalf("%v, after %q", err, said)
		}
	})
}

func TestCallsEndWithTheirContextWhileTheDaemonIsSlowToExit(t *testing.T) {
	hostedAndNative(t, inProcess, func(w *world) {
		w.declare(`stop_timeout = "1h"`)
		old := w.identify(w.up().PID)
		defer w.setControlFile("linger", "")()
		client := w.client()
		for _, call := range []struct {
			name string
			do   func(context.Context) error
		}{
			{"Stop", client.Stop},
			{"Start", func(ctx context.Context) error { _, err := client.Start(ctx); return err }},
			{"Restart", func(ctx context.Context) error { _, err := client.Restart(ctx); return err }},
		} {
			ctx, cancel := context.WithCancel(w.Context())
			ended := make(chan error, 1)
			go func() { ended <- call.do(ctx) }()
			testenv.Eventually(w, call.name+" waits for the daemon", func() error {
				if _, underWay := instance.Dir(w.instanceDir()).Lease(); !underWay || w.status().State == supervisor.Ready {
					return errors.New("it has not begun")
				}
				return nil
			})
			if cancel(); <-ended == nil || !old.Alive() {
				w.Fatalf("%s has outlasted the daemon", call.name)
			}
		}
	})
}

func TestStopDoesNotWaitForAHolderThatNobodyReaps(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare(`stop_timeout = "10m"`)
		byHand := w.command(testenv.Bin("toolctl"), "run", "d")
		w.check(byHand.Start())
		defer func() { _, _ = byHand.Process.Kill(), byHand.Wait() }()
		w.await(supervisor.Ready)
		w.run("stop")
		if err := byHand.Process.Signal(syscall.Signal(0)); err != nil {
			w.Fatalf("it is no zombie: %v", err)
		}
		w.up()
	})
}

func TestHungOperationIsNamedAndKeepsItsLock(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declare()
		proceed := w.setControlFile("stall", "")
		first, wait := w.background("start")
		w.awaitJournal("start", 1)
		w.freeze(first.Process.Pid)
		w.setenv("TOOLCTL_LOCK_TIMEOUT=3500ms")
		w.expect(w.try("restart"), 1, fmt.Sprint("process ", first.Process.Pid), "stopped renewing its lease")
		w.check(first.Process.Signal(syscall.SIGCONT))
		proceed()
		w.expect(wait(), 0)
		w.expectStarts(1)
	})
}

func TestConcurrentRestartsCoalesce(t *testing.T) {
	hostedAndNative(t, []backend{detached, installed}, func(w *world) {
		w.declare(`stop_timeout = "1m"`)
		w.up()
		proceed := w.setControlFile("linger", "")
		var waits []func() result
		for range 6 {
			cmd, wait := w.background("restart")
			waits = append(waits, wait)
			testenv.Eventually(w, "it has the turn or waits for it", func() error { return hasOpen(cmd.Process.Pid, "op.lock") })
		}
		proceed()
		for _, wait := range waits {
			w.expect(wait(), 0)
		}
		w.expectStarts(2)
	})
}

// hasOpen returns nil if a process has a file of the given name open.
func hasOpen(pid int, name string) error {
	list := exec.Command("ls", "-l", fmt.Sprintf("/proc/%d/fd", pid))
	if runtime.GOOS == "darwin" {
		list = exec.Command("/usr/sbin/lsof", "-p", fmt.Sprint(pid))
	}
	if open, _ := list.Output(); !bytes.Contains(open, []byte(name)) {
		return fmt.Errorf("it has open:\n%s", open)
	}
	return nil
}

func TestStopAllFindsEveryInstanceAndBlocksStarts(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		w.declare(`stop_timeout = "1m"`)
		w.up()
		w.run("start", "adhoc", "--", "sleep", "600")
		proceed := w.setControlFile("linger", "")
		project := w.dir
		w.dir = w.root
		_, stop := w.background("stop", "--all")
		w.dir = project
		w.await(supervisor.Stopping)
		cmd, start := w.background("start", "late", "--", "sleep", "600")
		testenv.Eventually(w, "the start waits", func() error { return hasOpen(cmd.Process.Pid, ".bar.lock") })
		if launches := must(filepath.Glob(w.state + "/toolctl/late/launch.json")); len(launches) > 0 {
			w.Fatal("a daemon was started during the stop")
		}
		proceed()
		w.expect(stop(), 0)
		w.expect(start(), 0)
		for _, st := range w.statuses("--all") {
			if (st.State == supervisor.Stopped) == (st.Name == "late") {
				w.Errorf("%+v", st)
			}
		}
	})
}

func TestOwnChildCanRestartTheDaemon(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`port = "auto"`)
		st := w.up()
		_, _ = tell(portAddress(st.Port), "run "+quote([]string{testenv.Bin("toolctl"), "restart", "d"}))
		w.awaitSuccessor(st.PID)
	})
}

func TestInterruptedStartLeavesItStopped(t *testing.T) {
	hostedAndNative(t, []backend{detached, transient, job}, func(w *world) {
		w.declare()
		proceed := w.setControlFile("stall", "")
		cmd, wait := w.background("start")
		w.awaitJournal("start", 1)
		w.check(cmd.Process.Signal(os.Interrupt))
		if r := wait(); r.code == 0 {
			w.Fatal(r)
		}
		w.expectNoProgram()
		proceed()
		w.up()
	})
}

func TestProgramThatForksIntoTheBackgroundIsExplained(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\nready = \"notify\"\ncommand = \"sleep 600 & echo $! >child\"")
		w.expect(w.try(w.backend.firstCommand()), 1, "foreground")
		child := strings.TrimSpace(string(must(os.ReadFile(filepath.Join(w.dir, "child")))))
		if slices.Contains(strings.Fields(capture(w.command("ps", "-A", "-o", "pid=")).stdout), child) {
			w.Fatal("the background process has leaked")
		}
	})
}

func TestProgramThatForksOnceItIsReadyIsExplained(t *testing.T) {
	on(t, []backend{detached, transient, job}, func(w *world) {
		w.write("toolctl.toml", `[daemon.d]
command = "echo up; until [ -e fork ]; do sleep 0.01; done; sleep 600 &"
ready   = { log = "up" }`)
		w.up()
		w.write("fork", "")
		w.await(supervisor.Stopped)
		w.expect(w.try("status", "d"), 3, "foreground")
		if w.awaitNoProcess(); w.backend == job { // launchd keeps a job that has ended
			w.run("stop")
		}
		w.expectNothingLeft()
	})
}

func TestNativeDaemonThatForksIntoTheBackgroundIsExplained(t *testing.T) {
	on(t, []backend{detached, transient, job}, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\nnative = true\ncommand = \"sleep 600 &\"")
		w.expect(w.try("start"), 1, "foreground")
		w.expectNothingLeft()
	})
}

func TestNeedsAreReadyFirstAndIndependentOnesStartTogether(t *testing.T) {
	on(t, everywhere, func(w *world) {
		// Neither a nor b gets ready unless the other has been started.
		meet := func(self, other string) string {
			return fmt.Sprintf("[daemon.%[1]s]\ncommand = \"touch %[1]s.up; until [ -e %[2]s.up ]; do sleep 0.01; done; touch %[1]s.ready; echo met; exec sleep 600\"\nready = { log = \"met\" }\n", self, other)
		}
		w.write("toolctl.toml", meet("a", "b")+meet("b", "a")+
			"[daemon.d]\ncommand = \"test -e a.ready -a -e b.ready && echo fine && exec sleep 600\"\nready = { log = \"fine\" }\nneeds = [\"a\", \"b\"]")
		if w.backend.installs() {
			w.run("install", "d")
		}
		w.run("start", "d")
		pid := w.status().PID
		if w.run("restart", "a"); w.status().PID != pid {
			w.Fatal("the restart of a need has disturbed its dependent")
		}
		if w.backend == installed {
			unit := w.status().Unit
			w.run("stop")
			for _, flag := range must(filepath.Glob(w.dir + "/[ab].*")) {
				w.check(os.Remove(flag))
			}
			w.systemctl("start", unit)
		}
	})
}

func TestSpawnedProcessIsLikeOneFromAShell(t *testing.T) {
	on(t, []backend{detached, transient, job}, func(w *world) {
		pid := strings.TrimSpace(w.run("spawn", "--", "sh", "-c", `yes 2>complaints | head -n 1; echo $$ >pid.new; mv pid.new pid`).stdout)
		testenv.Eventually(w, "it has run", func() error {
			_, err := os.Stat(filepath.Join(w.dir, "pid"))
			return err
		})
		if own, complaints := must(os.ReadFile(filepath.Join(w.dir, "pid"))), must(os.ReadFile(filepath.Join(w.dir, "complaints"))); string(own) != pid+"\n" || len(complaints) > 0 {
			w.Fatalf("toolctl printed %s; the process was %s and said %q", pid, own, complaints)
		}
	})
}

func TestStopWaitsForADaemonThatIsExitingByItself(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached}, true, func(w *world) {
		w.declare(`stop_timeout = "2m"`, `start_timeout = "4m"`)
		daemon := w.identify(w.up().PID)
		proceed := w.setControlFile("linger-late", "")
		defer proceed()
		w.check(daemon.Signal(syscall.SIGTERM))
		w.await(supervisor.Stopped)
		client := w.client(func(_ *toolctl.Spec, opts *supervisor.Options) {
			opts.Progress = func(string) { proceed() }
		})
		if w.check(client.Stop(w.Context())); daemon.Alive() {
			w.Fatal("the stop has returned while the daemon's process lives")
		}
	})
}

func TestChildrenEndWithADaemonThatExitsByItself(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare(`port = "auto"`, `stop_timeout = "300ms"`)
		st := w.up()
		process := w.identify(holder(st))
		for _, script := range []string{"exec sleep 600", "trap '' TERM; exec sleep 600"} {
			child := w.child(st, "sh", "-c", script)
			defer func() {
				if child.Alive() {
					w.Errorf("%q has outlived the daemon: %v", script, child.Signal(syscall.SIGKILL))
				}
			}()
		}
		w.check(process.Signal(syscall.SIGTERM))
		w.check(process.Wait(w.Context()))
	})
}

func TestStopKeepsTrackOfAJobWhenLaunchctlFails(t *testing.T) {
	on(t, []backend{job}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.up()
		launchdtest.Scene(w, w.env, "fail", "print", "5", "1")
		w.expect(w.try("stop"), 1, "exited with status 5", "try again")
		w.run("stop")
		if _, err := dial(address); err == nil {
			w.Fatal("its socket still listens")
		}
	})
}
