package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// Or the spawn, once it got going, would bring the daemon back after a stop.
func TestClaimIsKeptWhenAnotherDaemonBecomesReady(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached}, true, func(w *world) {
		w.write("late", fmt.Sprintf("#!/bin/sh\nwhile [ -n \"$%s\" ] && [ -e %s ]; do sleep 0.02; done\nexec %s \"$@\"\n",
			instance.EnvSpawn, filepath.Join(w.root, "hold"), testenv.Bin("witness")))
		w.write("toolctl.toml", w.witness("d", []string{"./late"}, `start_timeout = "2m"`))
		proceed, dir := w.setControlFile("hold", ""), instance.Dir(w.instanceDir())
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
		competitor := w.await(supervisor.Ready).PID
		w.run("history", "d") // gives a faulty start the time to return early
		if _, open := dir.Claim(); !open {
			w.Fatal("the claim was released while its process lives")
		}
		proceed()
		if w.expect(start(), 0, fmt.Sprint("pid ", competitor)); claim.Process.Alive() {
			w.Fatal("the start has left its spawn running")
		}
		w.run("stop")
		w.expect(byHand(), 0)
		w.expectStarts(1)
	})
}

// A unit's process that did not get the instance lock stays for a second, and its manager counts
// that as started.
func TestStartSucceedsWhenAUnitLosesTheInstanceLock(t *testing.T) {
	hostedAndNative(t, []backend{installed, agent}, func(w *world) {
		w.declare(`start_timeout = "2m"`)
		unit, dir := w.up().Unit, instance.Dir(w.instanceDir())
		for _, verb := range []string{"start", "restart"} {
			first := w.identify(holder(w.status()))
			w.check(errors.Join(first.Signal(syscall.SIGTERM), first.Wait(w.Context()))) // a stop would unload a launchd job
			w.await(supervisor.Stopped)
			_, byHand := w.background("run", "d")
			competitor := w.identify(holder(w.await(supervisor.Ready)))
			loser := w.startThroughManager(unit)
			_ = loser.Signal(syscall.SIGSTOP) // on a slow machine it may have left
			testenv.Eventually(w, "it is suspended", func() error {
				if loser.Alive() && !loser.Stopped() {
					return errors.New("it still runs")
				}
				return nil
			})
			if verb == "start" {
				w.check(competitor.Signal(syscall.SIGKILL))
				byHand()
			}
			_, call := w.background(verb)
			testenv.Eventually(w, "the call has made its launch", func() error {
				if _, open := dir.Claim(); !open && loser.Alive() {
					return errors.New("there is no claim")
				}
				return nil
			})
			w.run("history", "d") // which gives it the time to ask the manager
			_ = loser.Signal(syscall.SIGCONT)
			w.expect(call(), 0)
			if st := w.status(); st.State != supervisor.Ready || st.Unit != unit {
				w.Fatalf("after the %s: %+v", verb, st)
			}
		}
	})
}

// startThroughManager returns the unit's process, or zero if that has ended already.
func (w *world) startThroughManager(unit string) proc.ID {
	var pid string
	if w.backend == agent {
		pid = w.launchctl("kickstart", "-p", guiTarget(unit))
		w.run("history", "d") // which gives it the time to try the instance lock
	} else {
		w.systemctl("start", unit)
		pid = w.systemctl("show", "--value", "-p", "MainPID", unit)
	}
	id, _ := proc.Identify(must(strconv.Atoi(strings.TrimSpace(pid))))
	return id
}

func TestSuccessorWaitsForTheExitOfADaemonThatWasRunByHand(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached}, true, func(w *world) {
		w.declare(`stop_timeout = "2m"`, `start_timeout = "4m"`)
		_, ended := w.background("run", "d")
		first, dir := w.identify(w.await(supervisor.Ready).PID), instance.Dir(w.instanceDir())
		proceed := w.setControlFile("linger-late", "")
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
		w.run("history", "d") // gives a faulty start the time to launch early
		w.expectStarts(1)
		proceed()
		w.expect(ended(), 0)
		w.expect(start(), 0)
	})
}
