package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/instance"
	"github.com/toolctl-dev/toolctl/internal/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// Or the spawn, once it got going, would bring the daemon back after a stop.
func TestClaimOutlastsARivalsReadiness(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached}, true, func(w *world) {
		w.write("late", fmt.Sprintf("#!/bin/sh\nwhile [ -n \"$%s\" ] && [ -e %s ]; do sleep 0.02; done\nexec %s \"$@\"\n",
			instance.EnvSpawn, filepath.Join(w.root, "hold"), testenv.Bin("witness")))
		w.write("toolctl.toml", w.witness("d", []string{"./late"}, `start_timeout = "2m"`))
		proceed, dir := w.steer("hold", ""), instance.Dir(w.instanceDir())
		defer proceed()
		_, start := w.background("start")
		var claim instance.Claim
		testenv.Eventually(w, "it has spawned", func() error {
			if claim, _ = dir.Claim(); claim.Process.PID == 0 {
				return errors.New("the claim names no process")
			}
			return nil
		})
		_, byHand := w.background("run", "d")
		rival := w.await(supervisor.Ready).PID
		w.run("history", "d") // which gives the start the time to go too far
		if _, open := dir.Claim(); !open {
			w.Fatal("the claim was released while its process lives")
		}
		proceed()
		if w.expect(start(), 0, fmt.Sprint("pid ", rival)); claim.Process.Alive() {
			w.Fatal("the start has left its spawn running")
		}
		w.run("stop")
		w.expect(byHand(), 0)
		w.expectStarts(1)
	})
}

func TestSuccessorWaitsForTheExitOfADaemonThatWasRunByHand(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached}, true, func(w *world) {
		w.declare(`stop_timeout = "2m"`, `start_timeout = "4m"`)
		_, ended := w.background("run", "d")
		first, dir := w.identify(w.await(supervisor.Ready).PID), instance.Dir(w.instanceDir())
		proceed := w.steer("dawdle", "")
		defer proceed()
		w.check(first.Signal(syscall.SIGTERM))
		w.await(supervisor.Stopped)
		_, start := w.background("start")
		testenv.Eventually(w, "another has the gate", func() error {
			if holder, _, _ := dir.Holder(); !holder.Alive() {
				return errors.New("it is free")
			}
			return nil
		})
		w.run("history", "d") // which gives it the time to go too far
		w.expectStarts(1)
		proceed()
		w.expect(ended(), 0)
		w.expect(start(), 0)
	})
}
