package launchd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/launchd"
)

func TestLaunchdIsFoundOnPath(t *testing.T) {
	testenv.Need(t, testenv.Bin("launchctl"))
	env := launchdtest.Start(t, testenv.Bin("launchctl"), testenv.ShortDir(t))
	for _, entry := range env {
		name, value, _ := strings.Cut(entry, "=")
		t.Setenv(name, value)
	}
	if _, err := Connect(t.Context()); err != nil {
		t.Fatal(err)
	}
	launchdtest.Scene(t, env, "no-domains")
	if _, err := Connect(t.Context()); err == nil {
		t.Error("no error without a domain")
	}
}

func TestLaunchdTransientLifecycle(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.expectState(backend.State{})
	f.must(f.Create(ctx, f.unit, f.job, true))
	f.expectState(backend.State{Listening: true})
	for _, path := range []string{f.address().String(), f.job.Log} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s is not private: %v, %v", path, info, err)
		}
	}
	first := f.expectAnswer(f.dial(), "v1")
	f.must(f.Start(ctx, f.unit, false))
	f.expectState(backend.State{Phase: backend.Running, Listening: true, PID: first})

	// After a crash, the next connection brings the daemon back.
	f.must(syscall.Kill(first, syscall.SIGKILL))
	f.awaitState(func(s backend.State) bool {
		return s == backend.State{Listening: true, Failed: true, Exit: "was killed by SIGKILL"}
	})
	f.expectAnswer(f.dial(), "v1")

	f.must(f.Halt(ctx, f.unit, nil))
	f.expectState(backend.State{Listening: true, Exit: "exited with status 0"})
	f.expectAnswer(f.dial(), "v1")

	f.must(f.Stop(ctx, f.unit, nil))
	f.must(f.Stop(ctx, f.unit, nil))
	f.must(f.Halt(ctx, f.unit, nil))
	f.expectNothingLeft()
	f.refused(f.Start(ctx, f.unit, false), "has no job")
}

func TestLaunchdRestartsInPlace(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.must(f.Create(ctx, f.unit, f.job, false))
	first := f.expectAnswer(f.dial(), "v1")
	f.must(f.Restart(ctx, f.unit, func(context.Context) error { return errors.New("launchd can wait out this stop") }))
	second := f.expectAnswer(f.dial(), "v1")
	if second == first {
		t.Error("the process was not replaced")
	}
	// A reload would have forgotten the exit.
	f.expectState(backend.State{Phase: backend.Running, Listening: true, PID: second, Exit: "exited with status 0"})
}

func TestLaunchdStartsWhenRunAtLoadIsPutOff(t *testing.T) {
	f := newFixture(t)
	launchdtest.Scene(t, f.env, "on-demand-only")
	f.must(f.Create(t.Context(), f.unit, f.job, false))
	if state, err := f.Inspect(t.Context(), f.unit); err != nil || state.Phase != backend.Running {
		t.Errorf("Inspect = %+v, %v", state, err)
	}
}

func TestLaunchdStartDoesNotTrustADeadPID(t *testing.T) {
	f := newFixture(t)
	launchdtest.Scene(t, f.env, "slow")
	f.must(f.Create(t.Context(), f.unit, f.job, false))
	old, err := proc.Identify(f.awaitDaemon(0))
	f.must(err)
	f.must(old.Signal(syscall.SIGTERM))
	f.must(old.Wait(t.Context()))
	f.must(f.Start(t.Context(), f.unit, false))
	if state, err := f.Inspect(t.Context(), f.unit); err != nil || state.Phase != backend.Running || state.PID == old.PID {
		t.Errorf("Inspect = %+v, %v", state, err)
	}
}

func TestLaunchdFollowsTheUser(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.must(f.Create(ctx, f.unit, f.job, false))
	first := f.awaitDaemon(0)
	f.launchctl("kill", "KILL")
	second := f.awaitDaemon(first)
	f.expectState(backend.State{Phase: backend.Running, Listening: true, PID: second, Exit: "was killed by SIGKILL"})
	f.launchctl("kickstart", "-k")
	f.awaitDaemon(second)
	f.launchctl("bootout")
	f.awaitState(func(s backend.State) bool { return s == backend.State{} })

	// The next job clears the plist and the socket file that this one left.
	f.unit = f.Transient(f.job.Spec, "2")
	f.must(f.Create(ctx, f.unit, f.job, false))
	f.expectAnswer(f.dial(), "v1")
	f.must(f.Stop(ctx, f.unit, nil))
	f.expectNothingLeft()
}

func TestLaunchdHaltCallsOffARestart(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.setArgument("stubborn")
	f.job.Spec.Launchd = map[string]any{"ExitTimeOut": 1}
	f.must(f.Create(ctx, f.unit, f.job, false))
	f.awaitDaemon(0)
	f.must(f.Halt(ctx, f.unit, nil))
	f.must(f.Start(ctx, f.unit, true))
	f.expectState(backend.State{Listening: true})

	// A start brings KeepAlive back.
	f.must(f.Start(ctx, f.unit, false))
	pid := f.awaitDaemon(0)
	f.launchctl("kill", "KILL")
	f.awaitDaemon(pid)
	f.must(f.Stop(ctx, f.unit, nil))
	f.expectNothingLeft()
}

func TestLaunchdLongStopsGoThroughEnd(t *testing.T) {
	for name, operation := range map[string]func(*manager, context.Context, string, backend.End) error{
		"Stop": (*manager).Stop, "Halt": (*manager).Halt, "Restart": (*manager).Restart,
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.job.Spec.StopTimeout = 2 * time.Minute
			f.must(f.Create(t.Context(), f.unit, f.job, false))
			pid := f.awaitDaemon(0)
			f.refused(operation(f.manager, t.Context(), f.unit, func(context.Context) error { return errors.New("wedged") }), "wedged")
			f.expectState(backend.State{Phase: backend.Running, Listening: true, PID: pid})
			f.must(operation(f.manager, t.Context(), f.unit, func(context.Context) error { return syscall.Kill(pid, syscall.SIGTERM) }))
			if err := syscall.Kill(pid, 0); !errors.Is(err, syscall.ESRCH) {
				t.Errorf("the process is still there: %v", err)
			}
		})
	}
}

func TestLaunchdReportsAnExit(t *testing.T) {
	f := newFixture(t)
	f.job.Spec.Native, f.job.Spec.Restart = true, toolctl.RestartNever
	f.job.Argv = []string{"/bin/sh", "-c", `echo "$PWD $TOOLCTL_INSTANCE $TOOLCTL_MANAGER" >&2; exit 3`}
	f.must(f.Create(t.Context(), f.unit, f.job, false))
	f.awaitState(func(s backend.State) bool {
		return s == backend.State{Listening: true, Failed: true, Exit: "exited with status 3"}
	})
	if log, err := os.ReadFile(f.job.Log); err != nil || !strings.HasPrefix(string(log), "/ "+f.job.Instance+" launchd:"+f.unit+"\n") {
		t.Errorf("the log is %q, %v", log, err)
	}
}

func TestLaunchdDoesNotRepeatALateRunAtLoad(t *testing.T) {
	f := newFixture(t)
	launchdtest.Scene(t, f.env, "late-load")
	f.job.Spec.Native, f.job.Spec.Restart = true, toolctl.RestartNever
	f.job.Argv = []string{"/bin/sh", "-c", "exit 3"}
	f.must(f.Create(t.Context(), f.unit, f.job, false))
	f.awaitState(func(s backend.State) bool { return s.Failed })
	if status, err := f.client.Print(t.Context(), f.unit); err != nil || status.Runs != 1 {
		t.Errorf("it has run %d times, %v", status.Runs, err)
	}
}

func TestLaunchdLeavesThePenaltyBox(t *testing.T) {
	f := newFixture(t)
	python := f.job.Argv[0]
	f.job.Argv[0] = filepath.Join(f.dir, "python")
	f.refused(f.Create(t.Context(), f.unit, f.job, false), "could not run")
	f.expectState(backend.State{Listening: true, Failed: true, Exit: "exited with status 78", LaunchError: spawnFailure})
	f.must(os.Symlink(python, f.job.Argv[0]))
	f.must(f.Start(t.Context(), f.unit, false))
	f.expectAnswer(f.dial(), "v1")
}

func TestLaunchdRefusesATakenAddress(t *testing.T) {
	for network, address := range map[string]string{"tcp": "127.0.0.1:0", "unix": "s"} {
		t.Run(network, func(t *testing.T) {
			f := newFixture(t)
			if network == "unix" {
				address = filepath.Join(f.dir, address)
			}
			stranger, err := net.Listen(network, address)
			f.must(err)
			defer stranger.Close()
			f.job.Spec.Sockets["main"] = toolctl.Address(stranger.Addr().String())
			f.refused(f.Create(t.Context(), f.unit, f.job, true), "address already in use")
			f.expectNothingLeft()
			f.dial().Close()

			stranger.Close()
			// A parallel test's child may hold the listener until it execs.
			testenv.Eventually(t, "the address", func() error { return f.Create(t.Context(), f.unit, f.job, true) })
			f.expectAnswer(f.dial(), "v1")
		})
	}
}

func TestLaunchdKeepsAFileAtASocketsPath(t *testing.T) {
	f := newFixture(t)
	path := filepath.Join(f.dir, "notes")
	f.must(os.WriteFile(path, nil, 0o600))
	f.job.Spec.Sockets["main"] = toolctl.Address(path)
	f.install()
	f.refused(f.Start(t.Context(), f.unit, true), "is not a socket")
	f.must(f.Stop(t.Context(), f.unit, nil))
	_, err := os.Stat(path)
	f.must(err)
}

func TestLaunchdShape(t *testing.T) {
	f := newFixture(t)
	shape := func() string {
		shape, err := f.Shape(f.job)
		f.must(err)
		return shape
	}
	first := shape()
	f.job.Spec.Command, f.job.Spec.Env, f.job.Spec.Dir = []string{"other"}, map[string]string{"A": "b"}, "/elsewhere"
	if shape() != first {
		t.Error("the launch is part of the shape")
	}
	f.job.Spec.Sockets["main"] = "8080"
	if shape() == first {
		t.Error("the sockets are not part of the shape")
	}
}

func TestLaunchdRunsATaskOnce(t *testing.T) {
	for name, script := range map[string]string{"long": `echo "$$ $1" >>"$0"; exec sleep 600`, "quick": `echo "$$ $1" >>"$0"; exit 1`} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			const awkward = `it's "$HOME" <&>`
			f.unit = "toolctl-test-" + filepath.Base(f.dir)
			output := filepath.Join(f.dir, "output")
			unit, pid, err := f.manager.Run(t.Context(), backend.Task{Name: f.unit, Argv: []string{"/bin/sh", "-c", script, output, awkward}, Dir: f.dir})
			f.must(err)
			f.expectAbsent(filepath.Join(f.dir, "*.plist"))
			if name == "long" {
				testenv.Eventually(t, "the task", func() error {
					if got, _ := os.ReadFile(output); string(got) != fmt.Sprintln(pid, awkward) {
						return fmt.Errorf("pid %d wrote %q", pid, got)
					}
					return nil
				})
				f.must(syscall.Kill(pid, syscall.SIGKILL))
			}
			testenv.Eventually(t, "the job to go", func() error {
				if status, err := f.client.Print(t.Context(), unit); !errors.Is(err, launchd.ErrNotLoaded) {
					return errors.Join(fmt.Errorf("it is %+v", status), err)
				}
				return nil
			})
			if got, _ := os.ReadFile(output); strings.Count(string(got), awkward) != 1 {
				t.Errorf("the task wrote %q", got)
			}
		})
	}
}

func TestLaunchdTaskThatCannotRun(t *testing.T) {
	f := newFixture(t)
	f.unit = "toolctl-test-" + filepath.Base(f.dir)
	_, _, err := f.manager.Run(t.Context(), backend.Task{Name: f.unit, Argv: []string{filepath.Join(f.dir, "absent")}, Dir: f.dir})
	f.refused(err, "no such file")
	launchdtest.Scene(t, f.env, "fail", "bootstrap", "124", "1")
	_, _, err = f.manager.Run(t.Context(), backend.Task{Name: f.unit, Argv: []string{"/bin/sh"}, Dir: f.dir})
	f.refused(err, "session is ending")
	f.expectAbsent(filepath.Join(f.dir, "*.plist"))
}

func TestTaskScriptUnderEveryShell(t *testing.T) {
	testenv.EachShell(t, func(t *testing.T, sh string) {
		path := filepath.Join(t.TempDir(), "it's a.plist")
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		for _, want := range []string{"the $task\n", "bootout gui/7/a\n"} {
			if out, err := exec.Command(sh, "-c", taskScript, "sh", path, "/bin/echo", "gui/7/a", "/bin/echo", "the $task").Output(); string(out) != want {
				t.Errorf("got %q, %v; want %q", out, err, want)
			}
		}
	})
}
