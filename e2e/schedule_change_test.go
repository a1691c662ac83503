package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// unschedule declares the task "d" without a schedule.
func (w *world) unschedule(more ...string) {
	w.write("toolctl.toml", fmt.Sprintf("[task.d]\ncommand = %s\n%s\n", quote([]string{"/bin/sh", "-c", scheduledScript, "sh"}), strings.Join(more, "\n")))
}

func TestChangeOfAScheduleWaitsForItsRun(t *testing.T) {
	for name, change := range map[string]func(*world){
		"changed": func(w *world) { w.schedule("every 3h") },
		"removed": func(w *world) { w.unschedule() },
	} {
		t.Run(name, func(t *testing.T) {
			on(t, []backend{detached, installed, job}, func(w *world) {
				release := w.setControlFile("hold", "")
				w.armSchedule("every 1s")
				w.awaitJournal("run", 1)
				change(w)
				client, wait := w.background(w.backend.firstCommand(), "d")
				testenv.Eventually(w, "the client has the operation lock", func() error {
					if lease, _ := instance.Dir(w.instanceDir()).Lease(); lease.PID != client.Process.Pid {
						return fmt.Errorf("%+v", lease)
					}
					return nil
				})
				w.status() // a client that does not wait has signalled the run by the end of this
				release()
				w.expect(wait(), 0)
				if history := w.run("history", "d").stdout; strings.Contains(history, "it was stopped") {
					w.Errorf("the run was ended:\n%s", history)
				}
				if st := w.status(); st.NextRun.IsZero() != (name == "removed") || name == "changed" && st.Schedule != "every 3h" {
					w.Errorf("%+v", st)
				}
			})
		})
	}
}

func TestStopDisarmsARemovedSchedule(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.armSchedule("every 3h")
		w.unschedule(w.witness("other", []string{testenv.Bin("witness")}))
		w.run("stop")
		if st := w.status(); !st.NextRun.IsZero() {
			w.Errorf("%+v", st)
		}
	})
}

func TestStopClearsTheFailureOfAScheduledRun(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.setControlFile("fail", "")
		w.armSchedule("every 3h")
		w.expect(w.try("run", "d"), 7)
		w.expect(w.try("restart"), 0, "failed")
		w.run("stop")
		if st := w.armSchedule("every 3h"); st.State != supervisor.Scheduled || !strings.Contains(st.LastResult, "status 7") {
			w.Errorf("%+v", st)
		}
	})
}

func TestScheduledTaskBecomesADaemonAndBack(t *testing.T) {
	on(t, everyTimer, func(w *world) {
		w.armSchedule("every 3h")
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}))
		w.run(w.backend.firstCommand(), "d")
		dir := instance.Dir(w.instanceDir())
		_, hasSlots := dir.Slots()
		if _, hasTimer := dir.Timer(); hasSlots || hasTimer || w.status().State != supervisor.Ready {
			w.Fatalf("the timer is left (%v, %v), or the daemon is %+v", hasSlots, hasTimer, w.status())
		}
		if st := w.armSchedule("every 3h"); st.State != supervisor.Scheduled || st.PID != 0 {
			w.Errorf("the daemon is left: %+v", st)
		}
	})
}

func TestScheduleMovesBetweenStartAndInstall(t *testing.T) {
	on(t, []backend{transient, job}, func(w *world) {
		first := w.armSchedule("@yearly")
		for _, command := range []string{"install", "start", "uninstall", "start"} {
			w.run(command, "d")
			st := w.status()
			_, transientTimer := instance.Dir(w.instanceDir()).Timer()
			if armed := st.NextRun.Equal(first.NextRun); armed == (command == "uninstall") || transientTimer != (armed && !st.Installed) {
				w.Fatalf("after %s: %+v", command, st)
			}
			if w.backend == transient && command != "uninstall" {
				if timers := w.systemctl("list-timers", "--no-legend", "*"+filepath.Base(w.instanceDir())+"*"); strings.Count(timers, ".timer") != 1 {
					w.Fatalf("after %s the timers are\n%s", command, timers)
				}
			}
		}
		if runs := w.journal("run"); len(runs) > 0 {
			w.Errorf("it ran: %q", runs)
		}
	})
}

func TestTimerThatCannotBeArmedLeavesTheOldOne(t *testing.T) {
	on(t, []backend{transient, installed}, func(w *world) {
		old := w.armSchedule("@yearly")
		w.schedule("every 3h", `systemd.Timer = { Unit = "absent.service" }`)
		for _, command := range []string{"install", "start"} {
			w.expect(w.try(command, "d"), 1, "timer")
			st := w.status()
			if st.Schedule != "@yearly" || !st.NextRun.Equal(old.NextRun) || st.Installed != old.Installed || instance.Dir(w.instanceDir()).InstallInterrupted() {
				w.Fatalf("after a failed %s: %+v", command, st)
			}
			if timers := w.systemctl("list-timers", "--full", timerOf(st)); !strings.Contains(timers, old.NextRun.Format(time.DateTime)) {
				w.Fatalf("after a failed %s the timers are\n%s", command, timers)
			}
		}

		w.run("stop")
		w.run("uninstall")
		w.expect(w.try("install", "d"), 1, "rolled back")
		if _, err := os.Stat(filepath.Join(w.getenv("HOME"), ".config/systemd/user", "toolctl-"+filepath.Base(w.instanceDir())+".timer")); err == nil || w.status().Reason != "" {
			w.Errorf("a first install is left: %+v", w.status())
		}
	})
}
