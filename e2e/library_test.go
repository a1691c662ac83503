package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// inProcess are the backends that the library reaches from the tests' own environment.
var inProcess = []backend{detached, transient}

// client returns the library's supervisor of the daemon "d" as it is declared now.
func (w *world) client(changes ...func(*toolctl.Spec, *supervisor.Options)) *supervisor.Supervisor {
	declared, _ := must(manifest.Load(manifest.Options{Dir: w.dir})).Lookup("d")
	opts := supervisor.Options{StateDir: w.state, Backend: spawn.Backend(w.backend.name())}
	if !w.native {
		opts.Keeper = testenv.Bin("toolctl")
	}
	for _, change := range changes {
		change(&declared.Spec, &opts)
	}
	return must(supervisor.New(declared.Spec, opts))
}

// release is a client that brings its own build of the daemon.
func (w *world) release(version string, contract int) *supervisor.Supervisor {
	return w.client(func(spec *toolctl.Spec, _ *supervisor.Options) {
		spec.Version, spec.Contract.Major = version, contract
		spec.Command = append(spec.Command, "-version", version, "-contract", strconv.Itoa(contract))
	})
}

func call(ctx context.Context, client *supervisor.Supervisor, line string) (string, error) {
	conn, err := client.Connect(ctx)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	return supervisor.Call[string](ctx, conn, "line", line)
}

func onNative(t *testing.T, test func(*world)) {
	t.Parallel()
	each(t, inProcess, true, func(w *world) {
		w.declare()
		test(w)
	})
}

func TestGoroutinesShareOneSpawn(t *testing.T) {
	onNative(t, func(w *world) {
		client := w.client()
		var callers sync.WaitGroup
		for range 50 {
			callers.Go(func() {
				if _, err := call(w.Context(), client, "pid"); err != nil {
					w.Error(err)
				}
			})
		}
		callers.Wait()
		w.expectStarts(1)
	})
}

func TestConnectionFollowsRestartsAndCrashes(t *testing.T) {
	onNative(t, func(w *world) {
		client := w.client()
		conn := must(client.Connect(w.Context()))
		defer conn.Close()
		restarted := make(chan error)
		go func() {
			var err error
			for i := 0; i < 10 && err == nil; i++ {
				_, err = client.Restart(w.Context())
			}
			restarted <- err
		}()
		calls := 0
		for done := false; !done; calls++ {
			must(supervisor.Call[string](w.Context(), conn, "line", fmt.Sprint("do ", calls)))
			select {
			case err := <-restarted:
				w.check(err)
				done = true
			default:
			}
		}
		if done := len(w.journal("did")); done != calls {
			w.Fatalf("%d calls were run %d times", calls, done)
		}
		crashed := must(supervisor.Call[string](w.Context(), conn, "line", "pid"))
		w.kill(must(strconv.Atoi(crashed)))
		if pid := must(supervisor.Call[string](w.Context(), conn, "line", "pid")); pid == crashed {
			w.Fatal("a dead process answers")
		}
	})
}

func TestClientsOfTwoVersionsRestartOnce(t *testing.T) {
	onNative(t, func(w *world) {
		older, newer := w.release("1.0.0", 1), w.release("2.0.0", 1)
		for range 20 {
			must(older.Start(w.Context()))
			must(newer.Start(w.Context()))
		}
		w.expectStarts(2)
		if result := must(older.Start(w.Context())); result.Action != supervisor.Reported || !strings.Contains(result.Reason, "newer") {
			w.Fatalf("%+v", result)
		}
		if result := must(older.RestartIfStale(w.Context())); result.Action != supervisor.Restarted || result.Status.Version != "1.0.0" {
			w.Fatalf("a rollback: %+v", result)
		}
	})
}

func TestClientsStopReplacingEachOthersBuild(t *testing.T) {
	onNative(t, func(w *world) {
		for range 20 {
			must(w.release("mine", 1).Start(w.Context()))
			must(w.release("yours", 1).Start(w.Context()))
		}
		w.expectStarts(6)
	})
}

func TestIncompatibleDaemonIsNamedAndCanBeStopped(t *testing.T) {
	onNative(t, func(w *world) {
		older, newer := w.release("1.0.0", 1), w.release("2.0.0", 2)
		must(older.Start(w.Context()))
		if result := must(newer.Start(w.Context())); result.Action != supervisor.Restarted {
			w.Fatalf("%+v", result)
		}
		_, err := older.Connect(w.Context())
		if skew, ok := errors.AsType[*supervisor.SkewError](err); !ok || skew.Daemon.Major != 2 || skew.Client.Major != 1 {
			w.Fatal(err)
		}
		if st := must(older.Status(w.Context())); st.State != supervisor.Incompatible || !strings.Contains(st.Reason, "1.0.0") || !strings.Contains(st.Reason, "2.0.0") {
			w.Fatalf("%+v", st)
		}
		w.check(older.Stop(w.Context()))
		w.expectNoProgram()
	})
}

func TestRestartCapturesDrainsSpawnsAndReattaches(t *testing.T) {
	onNative(t, func(w *world) {
		var refusal error
		observer := w.client()
		note := func(ctx context.Context, conn *supervisor.Conn, step string) error {
			_, err := supervisor.Call[string](ctx, conn, "line", "do "+step+"-"+string(must(observer.Status(ctx)).State))
			return err
		}
		client := w.client(func(_ *toolctl.Spec, opts *supervisor.Options) {
			opts.Capture = func(ctx context.Context, old *supervisor.Conn) (supervisor.Reattach, error) {
				if refusal != nil {
					return nil, refusal
				}
				return func(ctx context.Context, fresh *supervisor.Conn) error { return note(ctx, fresh, "reattach") }, note(ctx, old, "capture")
			}
		})
		old := must(client.Start(w.Context())).Status.PID
		fresh := must(client.Restart(w.Context())).Status.PID
		refusal = errors.New("no room")
		if _, err := client.Restart(w.Context()); !errors.Is(err, refusal) {
			w.Fatal(err)
		}
		want := fmt.Sprintf("start %[1]d\ndid capture-restarting %[1]d\nend %[1]d\nstart %[2]d\ndid reattach-restarting %[2]d\n", old, fresh)
		if got := string(must(os.ReadFile(filepath.Join(w.root, "journal")))); got != want {
			w.Fatalf("got\n%swant\n%s", got, want)
		}
	})
}

// watch returns a function that expects the next states that Watch yields.
func (w *world) watch() (expect func(...supervisor.State)) {
	states := make(chan supervisor.State, 100)
	client := w.client()
	go func() {
		defer close(states)
		for st, err := range client.Watch(w.Context()) {
			if err != nil {
				st.State = supervisor.State(err.Error())
			}
			states <- st.State
		}
	}()
	var seen []supervisor.State
	return func(want ...supervisor.State) {
		w.Helper()
		for _, state := range want {
			testenv.Eventually(w, "the watcher yields "+string(state), func() error {
				if len(states) == 0 {
					return fmt.Errorf("it has yielded %v", seen)
				}
				return nil
			})
			if seen = append(seen, <-states); seen[len(seen)-1] != state {
				w.Fatalf("want %v at the end of %v", want, seen)
			}
		}
	}
}

func TestWatcherSeesEachTransition(t *testing.T) {
	hostedAndNative(t, inProcess, func(w *world) {
		w.declare()
		expect := w.watch()
		expect(supervisor.Stopped)
		if _, err := os.Stat(w.state); err == nil {
			w.Fatal("watching has written something")
		}
		w.run("start")
		w.run("restart")
		w.run("restart")
		expect(supervisor.Starting, supervisor.Ready, supervisor.Restarting, supervisor.Ready, supervisor.Restarting, supervisor.Ready)
		if !w.native {
			w.kill(w.status().PID)
			expect(supervisor.Restarting, supervisor.Ready)
		}
		w.run("stop")
		expect(supervisor.Stopping, supervisor.Stopped)
	})
}

func TestLongLivedCallerLeavesNoZombies(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached}, true, func(w *world) {
		w.declare()
		client := w.client()
		for range 5 {
			must(client.Restart(w.Context()))
		}
		w.check(client.Stop(w.Context()))
		testenv.Eventually(w, "each daemon is reaped", func() error {
			listed := strings.Fields(capture(w.command("ps", "-A", "-o", "pid=")).stdout)
			if len(listed) == 0 || slices.ContainsFunc(w.journal("start"), func(pid string) bool { return slices.Contains(listed, pid) }) {
				return fmt.Errorf("ps lists %v", listed)
			}
			return nil
		})
	})
}
