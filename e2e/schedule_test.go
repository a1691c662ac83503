package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

var everyTimer = []backend{detached, transient, installed, job, agent}

// scheduledScript journals each run with its keeper's parent. The file "hold" keeps it running, and "fail" makes it fail.
const scheduledScript = `trap 'exit 1' TERM; echo $$ >>../pids
for pid in $(tail -n 2 ../pids); do
	[ $pid = $$ ] || case $(ps -o stat= -p $pid) in [RSDTIU]*) echo "duplicate $$" >>../journal ;; esac
done
echo "run $(ps -o ppid= -p $PPID)" >>../journal; echo "output of $$"
while [ -e ../hold ]; do sleep 0.05; done
[ ! -e ../fail ] || exit 7`

// schedule declares the task "d".
func (w *world) schedule(schedule string, keys ...string) {
	w.write("toolctl.toml", fmt.Sprintf("[task.d]\ncommand = %s\nschedule = %q\n%s\n", quote([]string{"/bin/sh", "-c", scheduledScript, "sh"}), schedule, strings.Join(keys, "\n")))
}

func (w *world) armSchedule(schedule string, keys ...string) supervisor.Status {
	w.Helper()
	w.schedule(schedule, keys...)
	w.run(w.backend.firstCommand(), "d")
	st := w.status()
	if st.NextRun.IsZero() || string(st.Backend) != w.backend.name() || st.Installed != w.backend.installs() || st.Kind != supervisor.KindTask {
		w.Fatalf("after arming on %s: %+v", w.backend, st)
	}
	return st
}

func (w *world) awaitHistory(text string) {
	w.Helper()
	testenv.Eventually(w, "the history has "+text, func() error {
		if history := must(os.ReadFile(instance.Dir(w.instanceDir()).HistoryPath())); !strings.Contains(string(history), text) {
			return fmt.Errorf("it is %s", history)
		}
		return nil
	})
}

// expectRunsAtMost checks that the runs since a moment fit its slots, with one more for catching up.
func (w *world) expectRunsAtMost(before int, since time.Time, every time.Duration) {
	w.Helper()
	if runs := len(w.journal("run")) - before; runs > 2+int(time.Since(since)/every) {
		w.Errorf("%d runs in %s", runs, time.Since(since))
	}
}

func timerOf(st supervisor.Status) string { return strings.TrimSuffix(st.Unit, ".service") + ".timer" }

// awaitNoProcess waits for the process that a manager starts along with the timer to exit.
func (w *world) awaitNoProcess() {
	w.Helper()
	testenv.Eventually(w, "no process of toolctl is left", func() error {
		if all, _ := filepath.Glob("/proc/[0-9]*/environ"); runtime.GOOS == "linux" {
			for _, path := range all {
				if env, _ := os.ReadFile(path); strings.Contains(string(env), instance.EnvInstance+"="+w.instanceDir()) {
					return fmt.Errorf("%s runs", filepath.Dir(path))
				}
			}
		}
		return nil
	})
}

func TestArmedScheduleWaitsAndStopLeavesNothing(t *testing.T) {
	on(t, everyTimer, func(w *world) {
		// Half a year away, so that it cannot come during the test.
		date := time.Now().AddDate(0, 6, 0)
		st := w.armSchedule(fmt.Sprintf("30 12 9 %d *", date.Month()))
		if st.State != supervisor.Scheduled || st.NextRun.Format("1-2 15:04") != fmt.Sprintf("%d-9 12:30", date.Month()) || !st.LastRun.IsZero() {
			w.Fatalf("%+v", st)
		}
		w.expect(w.try("status", "d"), 0, "scheduled", "next run")
		w.expect(w.try("start"), 0, "already scheduled")
		w.run("restart")
		w.run("prune")
		if w.backend.name() == "systemd" {
			if timers := w.systemctl("list-timers", "--full", timerOf(st)); !strings.Contains(timers, st.NextRun.Format(time.DateTime)) {
				w.Errorf("the timers are\n%s", timers)
			}
		}
		if w.backend != detached {
			w.awaitNoProcess()
		}
		if now := w.status(); now.Unit != st.Unit || !now.NextRun.Equal(st.NextRun) || len(w.journal("run")) > 0 {
			w.Fatalf("it ran, or its timer changed: %+v", now)
		}

		w.expect(w.try("run", "d"), 0, "output of")
		w.schedule("every 3h")
		if st = w.status(); st.State != supervisor.Scheduled || st.Stale != supervisor.Stale || st.LastRun.IsZero() {
			w.Fatalf("after a run and an edit: %+v", st)
		}
		w.run("start")
		if st = w.status(); st.Stale != supervisor.Fresh || time.Until(st.NextRun).Round(time.Hour) != 3*time.Hour {
			w.Fatalf("after the next start: %+v", st)
		}

		w.run("stop")
		w.awaitNoProcess()
		if st := w.status(); st.State != supervisor.Stopped || !st.NextRun.IsZero() || len(w.journal("run")) != 1 {
			w.Errorf("after a stop and %d runs: %+v", len(w.journal("run")), st)
		}
		w.run("uninstall")
		id := "*" + filepath.Base(w.instanceDir()) + "*"
		for _, dir := range []string{".config/systemd/user", ".config/systemd/user/*", ".local/share/systemd/timers", "Library/LaunchAgents"} {
			if left := must(filepath.Glob(filepath.Join(w.getenv("HOME"), dir, id))); len(left) > 0 {
				w.Errorf("left behind: %q", left)
			}
		}
		if w.backend.name() == "systemd" {
			if left := w.systemctl("list-units", "--all", "--no-legend", id); left != "" {
				w.Errorf("left behind: %s", left)
			}
		}
	})
}

func TestScheduleFiresSkipsAnOverlapAndSurvivesFailures(t *testing.T) {
	on(t, everyTimer, func(w *world) {
		release := w.setControlFile("hold", "")
		w.armSchedule("every 1s", `needs = "need"`, w.witness("need", []string{testenv.Bin("witness")}))
		w.awaitJournal("run", 1)
		if need := w.statuses("need")[0]; need.State != supervisor.Ready {
			w.Fatalf("during a run, its need is %+v", need)
		}
		time.Sleep(3 * time.Second) // three slots pass
		if st := w.status(); st.State != supervisor.Running || st.NextRun.Before(st.LastRun.Add(3*time.Second)) || len(w.journal("run")) != 1 {
			w.Fatalf("during a long run: %+v", st)
		}
		repair, released := w.setControlFile("fail", ""), time.Now()
		release()
		w.awaitHistory("was skipped")

		w.awaitJournal("run", 2)
		w.expectRunsAtMost(1, released, time.Second)
		w.awaitStatus("failed", func(st supervisor.Status) bool {
			return st.State == supervisor.Failed && strings.Contains(st.Reason, "status 7") && !st.NextRun.IsZero()
		})
		repair()
		w.await(supervisor.Scheduled)
		w.expect(w.try("logs", "d"), 0, "output of")

		w.setControlFile("hold", "")
		w.awaitJournal("run", len(w.journal("run"))+1)
		w.run("stop", "d")
		w.awaitNoProcess()
	})
}

func TestTimeoutEndsAScheduledRun(t *testing.T) {
	on(t, everyTimer, func(w *world) {
		w.setControlFile("hold", "")
		w.armSchedule("every 1s", `timeout = "500ms"`)
		w.awaitHistory("timeout")
		w.awaitJournal("run", 2)
	})
}

func TestScheduleSurvivesAKilledRunAndSkipsAManualOne(t *testing.T) {
	on(t, []backend{detached, transient, job}, func(w *world) {
		release := w.setControlFile("hold", "")
		w.armSchedule("every 1s")
		w.awaitJournal("run", 1)
		killed := w.await(supervisor.Running)
		w.kill(killed.KeeperPID)
		w.awaitJournal("run", 2)
		release()

		w.run("stop")
		release = w.setControlFile("hold", "")
		before := len(w.journal("run"))
		_, wait := w.background("run", "d")
		w.awaitJournal("run", before+1)
		skips := strings.Count(w.run("history", "d").stdout, "was skipped")
		w.run("start")
		testenv.Eventually(w, "a slot is skipped", func() error {
			if history := w.run("history", "d").stdout; strings.Count(history, "was skipped") == skips {
				return errors.New(history)
			}
			return nil
		})
		release()
		w.expect(wait(), 0)
	})
}

func TestScheduledTaskRunsAsANeedAndKeepsItsTimer(t *testing.T) {
	on(t, everyTimer, func(w *world) {
		armed := w.armSchedule("every 100h", w.witness("user", []string{testenv.Bin("witness")}, `needs = "d"`))
		w.run("start", "user")
		if st := w.status(); len(w.journal("run")) != 1 || st.Unit != armed.Unit || st.State != supervisor.Scheduled || st.LastResult != "succeeded" {
			w.Errorf("after %d runs: %+v", len(w.journal("run")), st)
		}
		w.run("stop", "--all")
		w.awaitNoProcess()
		if st := w.status(); st.State != supervisor.Stopped {
			w.Errorf("after a stop of all: %+v", st)
		}
	})
}

func TestTimerIsNotDoubledWhenItsStateIsDeleted(t *testing.T) {
	on(t, []backend{transient}, func(w *world) {
		w.armSchedule("@yearly")
		w.check(os.RemoveAll(w.instanceDir()))
		timers := func() string {
			return w.systemctl("list-timers", "--no-legend", "*"+filepath.Base(w.instanceDir())+"*")
		}
		if w.run("start"); strings.Count(timers(), ".timer") != 1 {
			w.Errorf("the timers are\n%s", timers())
		}
		w.check(os.RemoveAll(w.instanceDir()))
		if w.run("stop"); timers() != "" {
			w.Errorf("after a stop the timers are\n%s", timers())
		}
	})
}

func TestScheduledJobIsFoundAfterItsStateIsDeleted(t *testing.T) {
	on(t, []backend{job}, func(w *world) {
		w.armSchedule("@yearly")
		for _, step := range []struct {
			command string
			jobs    int
		}{{"start", 1}, {"stop", 0}} {
			w.check(os.RemoveAll(w.instanceDir()))
			if w.run(step.command); len(w.loadedUnits()) != step.jobs {
				w.Errorf("after %s the jobs are %q", step.command, w.loadedUnits())
			}
		}
	})
}

func TestDoctorReportsAResidentProcessThatWasKilled(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.armSchedule("@yearly")
		timer, _ := instance.Dir(w.instanceDir()).Timer()
		w.kill(timer.Resident.PID)
		if out := w.try("doctor").stdout; w.status().State != supervisor.Stopped || !strings.Contains(out, "its timer has ended") {
			w.Errorf("doctor says\n%s", out)
		}
		w.expect(w.try("start"), 0, "scheduled")
	})
}

// pauseTimer keeps the timer from firing, as a sleep or a shutdown of the machine does.
func (w *world) pauseTimer(st supervisor.Status) (resume func()) {
	switch w.backend {
	case transient: // a unit that refers to the timer keeps the manager from forgetting it
		pin := "pin-" + st.Unit
		w.expect(capture(w.command("systemd-run", "--user", "--unit="+pin, "--property=After="+timerOf(st), "--remain-after-exit", "true")), 0)
		w.Cleanup(func() { w.systemctl("stop", pin) })
		fallthrough
	case installed:
		w.systemctl("stop", timerOf(st))
		return func() { w.systemctl("start", timerOf(st)) }
	case agent:
		capture(launchdtest.Command(w.env, "bootout", guiTarget(st.Unit)))
		return func() { w.logIn(guiTarget(st.Unit)) }
	}
	owner := w.freeze(must(strconv.Atoi(strings.TrimSpace(w.journal("run")[0])))) // the resident process, or launchd
	return func() { w.check(owner.Signal(syscall.SIGCONT)) }
}

func TestMissedSlotsBecomeOneRun(t *testing.T) {
	on(t, everyTimer, func(w *world) {
		if w.backend == job && launchdtest.Real() {
			w.Skip("only the stand-in can be suspended")
		}
		st := w.armSchedule("every 1s")
		w.awaitJournal("run", 1)
		resume := w.pauseTimer(st)
		time.Sleep(5 * time.Second) // five slots pass
		before, resumed := len(w.journal("run")), time.Now()
		resume()
		w.awaitJournal("run", before+2)
		w.expectRunsAtMost(before, resumed, time.Second)
		w.awaitHistory("makes up for")
	})
}

// The files are made to look as if the machine had been off for two years.
func TestInstalledScheduleCatchesUpOnceAtLogin(t *testing.T) {
	for name, schedule := range map[string]string{"cron": fmt.Sprintf("0 12 1 %d *", time.Now().AddDate(0, 6, 0).Month()), "interval": "every 30d"} {
		t.Run(name, func(t *testing.T) {
			on(t, []backend{installed, agent}, func(w *world) {
				st, dir, longAgo := w.armSchedule(schedule), instance.Dir(w.instanceDir()), time.Now().AddDate(-2, 0, 0)
				if name == "interval" || w.backend == agent {
					testenv.Eventually(w, "the wake-up at load has happened", func() error {
						if slots, _ := dir.Slots(); slots.Woken.IsZero() {
							return fmt.Errorf("%+v", slots)
						}
						return nil
					})
				}
				w.awaitNoProcess()
				w.check(dir.WriteSlots(instance.Slots{Schedule: schedule, Handled: longAgo, Armed: longAgo}))
				w.expect(w.try("doctor"), 1, "overdue")

				resume := w.pauseTimer(st)
				if stamp := filepath.Join(w.getenv("HOME"), ".local/share/systemd/timers/stamp-"+timerOf(st)); w.backend == installed {
					if name == "cron" {
						w.check(os.Chtimes(stamp, longAgo, longAgo))
					}
					w.systemctl("daemon-reload") // a new manager has not seen the timer fire
				}
				resume()
				w.awaitJournal("run", 1)
				st = w.await(supervisor.Scheduled)
				if w.awaitNoProcess(); len(w.journal("run")) != 1 || time.Until(st.NextRun) < 24*time.Hour {
					w.Errorf("after %d runs: %+v", len(w.journal("run")), st)
				}
			})
		})
	}
}

func TestTimerThatToolctlDidNotArmCatchesUp(t *testing.T) {
	on(t, []backend{installed}, func(w *world) {
		timer, longAgo := timerOf(w.armSchedule("@yearly")), time.Now().AddDate(-2, 0, 0)
		w.run("stop")
		stamp := filepath.Join(w.getenv("HOME"), ".local/share/systemd/timers/stamp-"+timer)
		w.check(errors.Join(os.WriteFile(stamp, nil, 0o600), os.Chtimes(stamp, longAgo, longAgo)))
		w.systemctl("start", timer)
		w.awaitJournal("run", 1)
	})
}

func scaledTimers() []backend { return everyTimer[:scaled(1, len(everyTimer))] }

// The first run can be a minute away, so only a long run waits for it.
func TestSoakCronExpressionFires(t *testing.T) {
	on(t, scaledTimers(), func(w *world) {
		st := w.armSchedule("* * * * *")
		if wait := time.Until(st.NextRun); wait > time.Minute || st.NextRun.Second() != 0 {
			w.Fatalf("%+v", st)
		} else if long() {
			time.Sleep(wait)
			w.awaitJournal("run", 1)
			if now := w.await(supervisor.Scheduled); now.LastRun.Before(st.NextRun) || now.NextRun.Sub(st.NextRun) != time.Minute {
				w.Errorf("%+v", now)
			}
		}
	})
}

func TestScheduleFollowsTheCallersTimeZone(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		w.setenv("TZ=Asia/Kathmandu")
		st := w.armSchedule("0 12 29 2 *")
		if runs := w.run("check").stdout; strings.Count(runs, "-02-29 12:00:00 +0545") != 3 {
			w.Errorf("check prints %s", runs)
		}
		w.setenv("TZ=UTC")
		w.run("start")
		if now := w.status(); !now.NextRun.Equal(st.NextRun) || st.NextRun.UTC().Format("15:04") != "06:15" {
			w.Errorf("the next run was %v, and is %v", st.NextRun, now.NextRun)
		}
		if w.backend == transient && !strings.Contains(w.systemctl("list-timers", timerOf(st)), "-02-29 06:15:00") {
			w.Error("the timer has another time")
		}
	})
}

func TestScheduleInASpec(t *testing.T) {
	on(t, inProcess, func(w *world) {
		spec := toolctl.Spec{
			App: "toolctl", Name: "d", Project: w.dir, Command: []string{"/bin/sh", "-c", scheduledScript, "sh"},
			Task: &toolctl.Task{Schedule: "every 1s"},
		}
		task := must(supervisor.New(spec, supervisor.Options{StateDir: w.state, Backend: spawn.Backend(w.backend.name()), Keeper: testenv.Bin("toolctl")}))
		if result := must(task.Start(w.Context())); result.Action != supervisor.Spawned || result.Status.NextRun.IsZero() {
			w.Fatalf("%+v", result)
		}
		w.awaitJournal("run", 2)
		w.check(os.RemoveAll(w.dir)) // the timer goes with its project
		testenv.Eventually(w, "the timer is gone", func() error {
			if st := must(task.Status(w.Context())); !st.NextRun.IsZero() {
				return fmt.Errorf("%+v", st)
			}
			return nil
		})
		w.awaitNoProcess()
	})
}
