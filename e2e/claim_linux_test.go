package e2e

import (
	"errors"
	"fmt"
	"strconv"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func TestClaimIsKeptWhileAKilledSpawnIsAlive(t *testing.T) {
	hostedAndNative(t, inProcess, func(w *world) {
		w.setenv("TOOLCTL_KILL_TIMEOUT=2s")
		w.write("toolctl.toml", w.witness("d", []string{w.traceable()}, `start_timeout = "4s"`, `stop_timeout = "200ms"`))
		ready := w.setControlFile("stall", "")
		_, wait := w.background("start")
		pid := must(strconv.Atoi(w.awaitJournal("start", 1)[0]))
		release := w.holdAtExit(pid)

		dir := instance.Dir(w.instanceDir())
		w.expect(wait(), 1, fmt.Sprintf("process %d was killed", pid), dir.InstanceLock(), "control.sock", "4s", "2s")
		ready()
		w.setenv("TOOLCTL_HANDSHAKE_TIMEOUT=300ms")
		if claim, open := dir.Claim(); !open || !claim.Retained {
			w.Fatalf("the claim has not outlived its caller: %+v", claim)
		}
		for _, verb := range []string{"start", "restart"} {
			w.expect(w.try(verb), 1, fmt.Sprintf("process %d was killed", pid))
		}
		if !w.native { // a native one holds the instance lock, and would be given the whole testenv.Patience
			_, err := w.client().Start(w.Context())
			if refusal, ok := errors.AsType[*supervisor.ClaimError](err); !ok || refusal.PID != pid || refusal.Lock != dir.InstanceLock() {
				w.Fatalf("got %v, want a ClaimError about process %d", err, pid)
			}
		}
		if st := w.status(); st.State != supervisor.Failed {
			w.Fatalf("%+v", st)
		}
		w.expectStarts(1)

		release()
		w.declare()
		w.setenv("TOOLCTL_KILL_TIMEOUT=20s", "TOOLCTL_HANDSHAKE_TIMEOUT=20s")
		w.up()
		if claim, open := dir.Claim(); open {
			w.Fatalf("the claim is still there: %+v", claim)
		}
		w.expectStarts(2)
	})
}

func TestProgramThatSurvivesSIGKILLIsNotReplaced(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.write("toolctl.toml", w.witness("d", []string{w.traceable()}, `stop_timeout = "200ms"`))
		pid := w.up().PID
		release := w.holdAtExit(pid)
		w.setControlFile("linger", "")
		w.setenv("TOOLCTL_KILL_TIMEOUT=2s", "TOOLCTL_HANDSHAKE_TIMEOUT=300ms")
		w.expect(w.try("stop"), 1, fmt.Sprintf("process %d was killed", pid))
		w.expect(w.try("restart"), 1, strconv.Itoa(pid))
		w.expectStarts(1)

		release()
		w.setenv("TOOLCTL_KILL_TIMEOUT=20s", "TOOLCTL_HANDSHAKE_TIMEOUT=20s")
		w.up()
		w.expectStarts(2)
	})
}
