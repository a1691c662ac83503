package systemd

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/units"
)

// fixture is one job beside the real manager.
type fixture struct {
	*testing.T
	backend.Manager
	job  backend.Job
	unit string
}

var serial atomic.Int32

// newFixture gives the job a Unix socket for each name.
func newFixture(t *testing.T, sockets ...string) *fixture {
	t.Helper()
	testenv.NeedSystemd(t)
	manager, err := Connect(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	dir := testenv.ShortDir(t)
	spec := toolctl.Spec{App: "test", Name: fmt.Sprint("d", serial.Add(1)), Command: []string{"unused"}, Sockets: map[string]toolctl.Address{}}
	for _, name := range sockets {
		spec.Sockets[name] = toolctl.Address(filepath.Join(dir, name+".sock"))
	}
	f := &fixture{t, manager, backend.Job{Spec: spec.WithDefaults(), Argv: []string{testenv.Bin("notifier")}, Instance: dir}, units.Name(spec)}
	t.Cleanup(func() {
		defer manager.Close()
		f.must(f.Stop(context.Background(), f.unit, nil))
		_, err := f.Uninstall(context.Background(), spec)
		f.must(err)
	})
	return f
}

// bothKinds runs a test on a transient unit and on an installed one.
// Its start makes the unit at the first call.
func bothKinds(t *testing.T, sockets []string, test func(f *fixture, start func(lazy bool) error)) {
	t.Run("transient", func(t *testing.T) {
		f := newFixture(t, sockets...)
		f.unit = f.Transient(f.job.Spec, "x1")
		test(f, func(lazy bool) error { return f.Create(t.Context(), f.unit, f.job, lazy) })
	})
	t.Run("installed", func(t *testing.T) {
		f := newFixture(t, sockets...)
		test(f, func(lazy bool) error {
			f.install()
			return f.Start(t.Context(), f.unit, lazy)
		})
	})
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) wantError(err error, text string) {
	f.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		f.Fatalf("got %v, want an error with %q", err, text)
	}
}

func (f *fixture) state() backend.State {
	f.Helper()
	state, err := f.Inspect(f.Context(), f.unit)
	f.must(err)
	return state
}

func (f *fixture) await(what string, reached func(backend.State) bool) {
	f.Helper()
	testenv.Eventually(f.T, what, func() error {
		if state := f.state(); !reached(state) {
			return fmt.Errorf("state %+v", state)
		}
		return nil
	})
}

func (f *fixture) systemctl(args ...string) string {
	out, _ := exec.Command("systemctl", append([]string{"--user"}, args...)...).CombinedOutput() // some answer by failing
	return strings.TrimSpace(string(out))
}

func ask(address toolctl.Address) (string, error) {
	conn, err := net.Dial(address.Network(), address.String())
	if err != nil {
		return "", err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(30 * time.Second)); err != nil {
		return "", err
	}
	answer, err := io.ReadAll(conn)
	return string(answer), err
}

// wantServed checks that the unit's process answers on each socket by its name.
func (f *fixture) wantServed() {
	f.Helper()
	for name, address := range f.job.Spec.Sockets {
		if got, err := ask(address); err != nil || got != fmt.Sprint(name, " ", f.state().PID) {
			f.Fatalf("socket %s answered %q, %v in state %+v", name, got, err, f.state())
		}
	}
}

func (f *fixture) listen(host string) (net.Listener, toolctl.Address) {
	l, err := net.Listen("tcp", host+":0")
	f.must(err)
	return l, toolctl.Address(l.Addr().String())
}

func TestSystemdSocketLifeCycle(t *testing.T) {
	for _, hosts := range [][]string{nil, {"127.0.0.1", "[::1]"}} {
		bothKinds(t, []string{"rpc"}, func(f *fixture, start func(bool) error) {
			for i, host := range hosts {
				l, address := f.listen(host)
				l.Close()
				f.job.Spec.Sockets[fmt.Sprint("tcp", i)] = address
			}
			f.must(start(true))
			f.must(start(true))
			if got := f.state(); got != (backend.State{Listening: true}) {
				f.Fatalf("armed: %+v", got)
			}
			f.wantServed()
			f.must(start(false))
			f.must(f.Halt(f.Context(), f.unit, nil))
			if got := f.state(); got.Phase != backend.Inactive || !got.Listening || got.Failed {
				f.Fatalf("halted: %+v", got)
			}
			f.wantServed()
			f.must(f.Stop(f.Context(), f.unit, nil))
			if got := f.state(); got.Phase != backend.Inactive || got.Listening {
				f.Fatalf("stopped: %+v", got)
			}
			for _, pattern := range []string{f.job.Instance + "/*.sock", os.Getenv("XDG_RUNTIME_DIR") + "/systemd/transient/test-*"} {
				if left, _ := filepath.Glob(pattern); len(left) > 0 {
					f.Errorf("left behind: %v", left)
				}
			}
		})
	}
}

func TestSystemdQuickRestartsRefuseNobody(t *testing.T) {
	bothKinds(t, []string{"a", "b"}, func(f *fixture, start func(bool) error) {
		f.must(start(false))
		ctx, cancel := context.WithCancel(f.Context())
		var clients sync.WaitGroup
		defer clients.Wait()
		defer cancel()
		clients.Go(func() {
			for ctx.Err() == nil {
				if got, err := ask(f.job.Spec.Sockets["b"]); err != nil || got == "" {
					f.Errorf("a client got %q, %v", got, err)
					return
				}
			}
		})
		for range 25 {
			before := f.state().PID
			f.must(f.Restart(f.Context(), f.unit, nil))
			if got := f.state(); got.Phase != backend.Running || got.PID == before {
				f.Fatalf("after a restart of %d: %+v", before, got)
			}
		}
	})
}

func TestSystemdStopWinsAgainstClients(t *testing.T) {
	bothKinds(t, []string{"a", "b"}, func(f *fixture, start func(bool) error) {
		f.must(start(false))
		ctx, cancel := context.WithCancel(f.Context())
		var clients sync.WaitGroup
		defer clients.Wait()
		defer cancel()
		for _, address := range f.job.Spec.Sockets {
			clients.Go(func() {
				for ctx.Err() == nil {
					_, _ = ask(address) // refusals are expected
				}
			})
		}
		f.must(f.Stop(f.Context(), f.unit, nil))
		if got := f.state(); got.Phase != backend.Inactive || got.Listening {
			f.Fatalf("stopped: %+v", got)
		}
	})
}

func TestSystemdFailedStartIsReportedAndNotRetried(t *testing.T) {
	for _, sockets := range [][]string{nil, {"rpc"}} {
		for _, status := range []string{"3", "69"} {
			bothKinds(t, sockets, func(f *fixture, start func(bool) error) {
				fail := filepath.Join(f.job.Instance, "fail")
				f.must(os.WriteFile(fail, []byte(status), 0o600))
				f.wantError(start(false), "exited with status "+status)
				if got, want := f.state(), (backend.State{Listening: sockets != nil, Failed: true, Exit: "exited with status " + status}); got != want {
					f.Fatalf("got %+v, want %+v", got, want)
				}
				f.must(os.Remove(fail))
				f.must(start(false))
				if got := f.state(); got.Phase != backend.Running || got.Failed {
					f.Fatalf("repaired: %+v", got)
				}
			})
		}
	}
}

func TestSystemdReplacesAKilledProcess(t *testing.T) {
	bothKinds(t, nil, func(f *fixture, start func(bool) error) {
		f.must(start(false))
		pid := f.state().PID
		if pid == 0 {
			f.Fatal("no pid")
		}
		f.must(syscall.Kill(pid, syscall.SIGKILL))
		f.await("a new process", func(s backend.State) bool { return s.Phase == backend.Running && s.PID != pid })
	})
}

func TestSystemdFindsOrphans(t *testing.T) {
	bothKinds(t, nil, func(f *fixture, start func(bool) error) {
		f.must(start(false))
		expect := func(instance, known string, want ...string) {
			f.Helper()
			if got, err := f.Orphans(f.Context(), f.job.Spec, instance, known); err != nil || !slices.Equal(got, want) {
				f.Errorf("of %s, but for %q: got %q, %v; want %q", instance, known, got, err, want)
			}
		}
		expect(f.job.Instance, f.unit)
		expect("/another", "")
		if f.unit == units.Name(f.job.Spec) {
			expect(f.job.Instance, "") // it is installed
		} else {
			expect(f.job.Instance, "", f.unit)
		}
	})
}

func TestSystemdNamesATakenAddress(t *testing.T) {
	for _, sockets := range [][]string{nil, {"a"}} {
		bothKinds(t, sockets, func(f *fixture, start func(bool) error) {
			stranger, address := f.listen("127.0.0.1")
			defer stranger.Close()
			f.job.Spec.Sockets["web"] = address
			f.wantError(start(false), fmt.Sprintf("cannot listen on %q", address))
			stranger.Close()
			f.must(start(false))
			f.wantServed()
		})
	}
}

func TestSystemdRunsATask(t *testing.T) {
	f := newFixture(t)
	unit, pid, err := f.Manager.Run(f.Context(), backend.Task{Name: "task-" + f.job.Spec.Name, Argv: []string{"/bin/sleep", "600"}})
	f.must(err)
	f.unit = unit
	cgroups, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
	if err != nil || !strings.Contains(string(cgroups), unit) {
		t.Errorf("pid %d is in %s, %v", pid, cgroups, err)
	}
	for i := range 10 { // its own failure is not the start's
		_, _, err := f.Manager.Run(f.Context(), backend.Task{Name: fmt.Sprint("quick-", f.job.Spec.Name, "-", i), Argv: []string{"/bin/false"}})
		f.must(err)
	}
	_, _, err = f.Manager.Run(f.Context(), backend.Task{Name: "missing", Argv: []string{"/nowhere"}})
	f.wantError(err, "status 203")
}

func TestSystemdShape(t *testing.T) {
	shape := func(change func(*backend.Job)) string {
		job := backend.Job{Spec: toolctl.Spec{App: "a", Name: "b", Command: []string{"c"}}, Argv: []string{"/keeper"}}
		change(&job)
		shape, err := new(manager).Shape(job)
		if err != nil {
			t.Fatal(err)
		}
		return shape
	}
	base := shape(func(*backend.Job) {})
	if shape(func(j *backend.Job) {
		j.Spec.Command, j.Spec.Description, j.Spec.Needs = []string{"d"}, "e", []toolctl.Need{{Name: "f"}}
	}) != base {
		t.Error("the shape covers what a restart in place can take")
	}
	for i, change := range []func(*backend.Job){
		func(j *backend.Job) { j.Argv = []string{"/other"} },
		func(j *backend.Job) { j.Spec.Limits.Memory = 1 << 30 },
		func(j *backend.Job) { j.Spec.Sockets = map[string]toolctl.Address{"a": "80"} },
	} {
		if shape(change) == base {
			t.Errorf("the shape misses change %d", i)
		}
	}
}
