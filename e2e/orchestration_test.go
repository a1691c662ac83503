package e2e

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/units"
)

// freezeManager suspends the user manager, which every test shares. So a test
// that calls it must not be parallel.
func (w *world) freezeManager() (resume func()) {
	manager := must(units.Connect(w.Context()))
	defer manager.Close()
	frozen := w.freeze(manager.PID())
	resume = func() { _ = frozen.Signal(syscall.SIGCONT) }
	w.Cleanup(resume)
	return resume
}

func TestStopFailsWhileTheManagerIsFrozen(t *testing.T) {
	w, address := newWorld(t, transient), tcp()
	w.declare("sockets = { s = " + quote(address) + " }")
	w.arm()
	resume := w.freezeManager()
	impatient := w.command(w.toolctl, "stop")
	impatient.Env = append(impatient.Env, "TOOLCTL_MANAGER_TIMEOUT=300ms")
	w.expect(capture(impatient), 1, "did not answer")
	resume()
	w.await(supervisor.Listening)
	w.run("stop")
	if answer, err := tell(address, "pid"); err == nil {
		t.Fatalf("the socket has started it: %s", answer)
	}
}

func TestSilentManagerIsAskedOnceAtMost(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("systemd runs only on Linux")
	}
	on(t, []backend{detached}, func(w *world) {
		w.declare("sockets = { s = " + quote(tcp()) + " }")
		w.setenv("TOOLCTL_MANAGER_TIMEOUT=200ms")
		w.check(os.Mkdir(filepath.Join(w.root, "run/systemd"), 0o700))
		silent := must(net.Listen("unix", filepath.Join(w.root, "run/systemd/private"))).(*net.UnixListener)
		defer silent.Close()
		for _, c := range []struct {
			args []string
			want int
		}{{[]string{"start"}, 1}, {[]string{"restart"}, 0}, {[]string{"stop"}, 0}, {[]string{"start", "--backend", "detached"}, 0}, {[]string{"stop"}, 0}} {
			w.run(c.args...)
			// Connections queue in order, so this one marks the end of the command's.
			mark := must(net.Dial("unix", silent.Addr().String()))
			mark.Close()
			got := 0
			for ; ; got++ {
				conn := must(silent.AcceptUnix())
				_, pid, _ := proc.Peer(conn)
				if conn.Close(); pid == os.Getpid() {
					break
				}
			}
			if got > c.want {
				w.Errorf("%v has connected %d times, want at most %d", c.args, got, c.want)
			}
		}
	})
}

func TestCapturedStateSurvivesTheLossOfTheUnit(t *testing.T) {
	t.Parallel()
	each(t, []backend{transient}, true, func(w *world) {
		w.declare()
		unit, reattached := w.up().Unit, 0
		result := must(w.client(func(_ *toolctl.Spec, opts *supervisor.Options) {
			opts.Capture = func(_ context.Context, old *supervisor.Conn) (supervisor.Reattach, error) {
				old.Close()
				w.systemctl("stop", unit)
				return func(_ context.Context, fresh *supervisor.Conn) error {
					reattached = fresh.Result().Status.PID
					return nil
				}, nil
			}
		}).Restart(w.Context()))
		if result.Action != supervisor.Restarted || reattached != w.status().PID {
			w.Fatalf("process %d was given the state; the result is %+v", reattached, result)
		}
	})
}

func TestStartSucceedsAfterAnotherHolderCameAndWent(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		w.write("input", "")
		w.declare(`watch = "input"`)
		unit := w.up().Unit
		w.run("stop")
		var other proc.ID
		result := must(w.client(func(_ *toolctl.Spec, opts *supervisor.Options) {
			opts.Manifest = filepath.Join(w.dir, "toolctl.toml")
			opts.Progress = func(what string) {
				if what == "hashing its files" && other.PID == 0 { // after the look, and before the claim
					other = w.startThroughManager(unit)
					w.check(errors.Join(other.Signal(syscall.SIGTERM), other.Wait(w.Context())))
				}
			}
		}).Start(w.Context()))
		if other.PID == 0 || result.Status.State != supervisor.Ready || result.Status.PID != w.status().PID {
			w.Fatalf("after process %d: %+v", other.PID, result)
		}
	})
}

func TestStopAllGoesOnPastAnInstanceThatCannotBeRead(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		w.project(nil, "[daemon.other]\ncommand = 'sleep 600'\n")
		w.up()
		other := w.identify(w.statuses("other")[0].PID)
		w.check(os.Chmod(w.instanceDir(), 0o775))
		r := w.try("stop", "--all")
		w.check(os.Chmod(w.instanceDir(), 0o700))
		if w.expect(r, 1, w.instanceDir()); other.Alive() {
			w.Fatalf("the other one was not stopped: %s", r)
		}
	})
}
