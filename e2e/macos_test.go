package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// withEitherGroupSignal runs a test under a launchd that sends SIGTERM to what is
// left of a job's process group, and under one that sends SIGKILL.
func withEitherGroupSignal(t *testing.T, test func(*world)) {
	t.Parallel()
	t.Run("TERM", func(t *testing.T) { hostedAndNative(t, []backend{job, agent}, test) })
	t.Run("KILL", func(t *testing.T) {
		hostedAndNative(t, []backend{job}, func(w *world) {
			launchdtest.Scene(w, w.env, "kill-group")
			test(w)
		})
	})
}

// stubbornChild has the daemon start a child that ignores SIGTERM, in the daemon's
// process group or in one of its own.
func (w *world) stubbornChild(st supervisor.Status, ownGroup bool) proc.ID {
	w.Helper()
	ready := filepath.Join(w.root, fmt.Sprint("child-of-", st.PID))
	script := `import os, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if sys.argv[2] == "true": os.setpgid(0, 0)
open(sys.argv[1], "w").close()
time.sleep(600)`
	child := w.child(st, "python3", "-I", "-S", "-c", script, ready, fmt.Sprint(ownGroup))
	w.Cleanup(func() { _ = child.Signal(syscall.SIGKILL) })
	testenv.Eventually(w, "the child ignores SIGTERM", func() error { return errorOf(os.Stat(ready)) })
	return child
}

func errorOf[T any](_ T, err error) error { return err }

func TestLaunchdLeavesNoChildThatIgnoresTERM(t *testing.T) {
	withEitherGroupSignal(t, func(w *world) {
		w.declare(`port = "auto"`, `stop_timeout = "300ms"`)
		for _, verb := range []string{"restart", "stop"} {
			// A native daemon leads no session, so only its own group can be found.
			child := w.stubbornChild(w.up(), !w.native)
			if w.run(verb); child.Alive() {
				w.Fatalf("a child has outlived %s", verb)
			}
		}
	})
}

func TestChildOfACrashedJobEndsBeforeItsSuccessorStarts(t *testing.T) {
	withEitherGroupSignal(t, func(w *world) {
		w.declare(`port = "auto"`, `stop_timeout = "300ms"`)
		st := w.up()
		child := w.stubbornChild(st, !w.native)
		w.kill(holder(st))
		if w.awaitSuccessor(st.PID); child.Alive() {
			w.Fatal("the child still runs")
		}
	})
}

func TestOwnChildCompletesARestartUnderLaunchd(t *testing.T) {
	withEitherGroupSignal(t, func(w *world) {
		w.declare(`port = "auto"`)
		st := w.up()
		// A changed plist takes a bootout, after which launchd starts nothing by itself.
		w.declare(`port = "auto"`, `stop_timeout = "9s"`)
		_, _ = tell(portAddress(st.Port), "run "+quote([]string{testenv.Bin("toolctl"), "restart", "d"}))
		w.awaitSuccessor(st.PID)
	})
}

func TestContinuedProgramIsReadyAgain(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declare()
		program := w.freeze(w.up().PID)
		w.await(supervisor.Unresponsive)
		w.check(program.Signal(syscall.SIGCONT))
		if st := w.await(supervisor.Ready); st.PID != program.PID {
			w.Fatalf("it was replaced: %+v", st)
		}
	})
}

// A shell in between would add variables of its own, and on a Mac drop DYLD_*.
func TestProgramWithSocketsGetsItsExactEnvironment(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		address, declared := tcp(), []string{"DYLD_LIBRARY_PATH=/a b", "IFS=x", "OPTIND=5", "PPID=1", "GOMEMLIMIT=1GiB"}
		w.write("vars.env", strings.ReplaceAll(strings.Join(declared, "'\n"), "=", "='")+"'\n")
		w.declare(`sockets = { a = `+quote(address)+` }`, `env_file = "vars.env"`)
		w.up()
		var env []string
		w.check(json.Unmarshal([]byte(w.ask(address, "env")), &env))
		for _, variable := range declared {
			if !slices.Contains(env, variable) {
				w.Errorf("%s is not in %q", variable, env)
			}
		}
	})
}
