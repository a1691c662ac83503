package e2e

import (
	"errors"
	"os"
	"runtime"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/supervisor"
)

func (w *world) expectFreshAfterStart(address string) {
	w.Helper()
	w.run("start", "d")
	if st := w.awaitOneProgram(); st.Stale != supervisor.Fresh || w.pidAt(address) != st.PID {
		w.Fatalf("%+v", st)
	}
}

func TestChaosKillsAnUpgradeAtEachStep(t *testing.T) {
	on(t, killedOn(), func(w *world) {
		address := tcp()
		w.declareOverlap(proxied(address)...)
		keeper := w.up().KeeperPID
		w.atEachStep("start", 3, w.makeStale, func(int) { w.expectFreshAfterStart(address) })
		if st := w.status(); st.KeeperPID != keeper {
			w.Errorf("the keeper was replaced: %+v", st)
		}
		// Where a process may trace only its descendants, a short run leaves the keeper
		// to TestKillInEachPhaseOfAnUpgradeLeavesOneProgram.
		scope, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope")
		stride, traces := scaled(5, 1), long() || w.backend == detached && (len(scope) == 0 || scope[0] == '0')
		for step, reached := 1+int(seed(t))%stride, traces; reached; step += stride {
			w.makeStale()
			if reached = w.killKeeperAtStep(step, func() { w.try("start", "d") }); !reached {
				w.Logf("the keeper's last kill was before step %d", step-stride)
			}
			w.expectFreshAfterStart(address)
			w.expectNoDuplicate()
		}
	})
}

// killKeeperAtStep kills the keeper just before the given step of those that it
// takes during an action. It reports false if the action had fewer.
func (w *world) killKeeperAtStep(step int, action func()) (reached bool) {
	w.Helper()
	runtime.LockOSThread() // a tracer is a thread
	defer runtime.UnlockOSThread()
	keeper := w.identify(w.status().KeeperPID)
	for _, thread := range must(os.ReadDir("/proc/" + strconv.Itoa(keeper.PID) + "/task")) {
		tid := must(strconv.Atoi(thread.Name()))
		_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SEIZE, uintptr(tid), 0, unix.PTRACE_O_TRACECLONE|unix.PTRACE_O_TRACESYSGOOD, 0, 0)
		if errno != 0 && tid == keeper.PID {
			w.Fatalf("cannot trace the keeper: %v", errno)
		}
		_ = unix.PtraceInterrupt(tid) // the thread may have ended
	}
	done := make(chan struct{})
	defer func() { <-done }()
	go func() {
		defer close(done)
		action()
		_ = keeper.Signal(unix.SIGKILL) // it has been killed already, unless the steps ran out
	}()
	for {
		var status unix.WaitStatus
		tid, err := unix.Wait4(-keeper.PID, &status, unix.WALL, nil)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		w.check(err)
		pass := 0
		switch sig := status.StopSignal(); {
		case !status.Stopped() && tid == keeper.PID:
			return step <= 0
		case !status.Stopped():
			continue
		case sig == unix.SIGTRAP|0x80:
			if entersStep(tid) {
				if step--; step == 0 {
					_ = keeper.Signal(unix.SIGKILL)
				}
			}
		case sig != unix.SIGTRAP:
			pass = int(sig)
		}
		_ = unix.PtraceSyscall(tid, pass) // it may have been killed
	}
}
