package e2e

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// Ten seconds of readiness clear the count of failures. Ten seconds of starting do not.
func TestNativeStartThatFailsSlowlyEndsInFailed(t *testing.T) {
	t.Parallel()
	each(t, []backend{transient, job}, true, func(w *world) {
		w.declare(`port = "auto"`)
		pid := w.up().PID
		w.setControlFile("refuse", "")
		resume := w.setControlFile("stall", "")
		w.kill(pid)
		w.awaitJournal("start", 2)
		time.Sleep(10500 * time.Millisecond)
		resume()
		w.awaitStatus("failed", func(st supervisor.Status) bool { return strings.Contains(st.Reason, "crash loop") })
		w.expectStarts(7) // the first, and six after the kill
	})
}

// awaitNextTry returns once the daemon has used up its quick tries, and plans another.
func (w *world) awaitNextTry() {
	w.Helper()
	w.awaitStatus("failed until its next try", func(st supervisor.Status) bool {
		return st.State == supervisor.Failed && !st.NextTry.IsZero()
	})
}

func TestNativeDaemonThatAlwaysRestartsNeverGivesUp(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"fail", "refuse"} { // before daemon.Main, and in Start
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			each(t, []backend{transient, job}, true, func(w *world) {
				w.declare(`restart = "always"`)
				pid := w.up().PID
				repair := w.setControlFile(fault, "broken")
				w.kill(pid)
				w.awaitNextTry()
				repair()
				w.await(supervisor.Ready)
			})
		})
	}
}

func TestNativeDaemonThatAlwaysRestartsOutlastsAMissingCommand(t *testing.T) {
	t.Parallel()
	each(t, systemd, true, func(w *world) {
		w.write("wrapper", "#!/bin/sh\nif rm ../missing; then exit 127; fi\nexec "+testenv.Bin("witness")+` "$@"`)
		w.write("toolctl.toml", w.witness("d", []string{"./wrapper"}, `restart = "always"`))
		pid := w.up().PID
		w.setControlFile("missing", "")
		w.kill(pid)
		w.awaitSuccessor(pid)
	})
}

func TestInstalledDaemonIsRetriedWhenItsManagerStartsItTooEarly(t *testing.T) {
	hostedAndNative(t, []backend{installed, agent}, func(w *world) {
		w.declare()
		unit := w.up().Unit
		w.run("stop")
		repair := w.setControlFile(map[bool]string{false: "fail", true: "refuse"}[w.native], "not yet")
		if w.backend == agent {
			w.launchctl("bootstrap", guiTarget(), filepath.Join(w.root, "home/Library/LaunchAgents", unit+".plist"))
		} else if r := capture(w.command("systemctl", "--user", "start", unit)); r.code == 0 {
			w.Fatalf("the start job has not failed: %s", r)
		}
		w.awaitNextTry()
		repair()
		w.await(supervisor.Ready)
	})
}

func TestStartThatSomeoneWaitsForIsNotRetried(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declare(`restart = "always"`)
		pid := w.up().PID
		repair := w.setControlFile("fail", "broken")
		w.kill(pid)
		w.awaitNextTry()
		w.expect(w.try("start"), 1, "status 3", "broken")
		if st := w.status(); st.State != supervisor.Failed || !st.NextTry.IsZero() || st.KeeperPID != 0 {
			w.Fatalf("%+v", st)
		}
		repair()
		w.run("start")
	})
}

func TestRetriesBoundTheTriesOfAnInstalledDaemon(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		w.declare(`retries = 2`)
		pid := w.up().PID
		w.setControlFile(map[bool]string{false: "fail", true: "refuse"}[w.native], "broken")
		w.kill(pid)
		st := w.awaitStatus("failed", func(st supervisor.Status) bool { return strings.Contains(st.Reason, "crash loop") })
		if st.Restarts != 2 || !st.NextTry.IsZero() {
			w.Fatalf("%+v", st)
		}
	})
}

func TestStatusNamesANeedThatHasFailed(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}, `needs = "db"`)+
			"[daemon.db]\ncommand = 'echo up && sleep 600'\nready = { log = 'up' }\nrestart = 'never'\n")
		pid := w.up().PID
		w.kill(w.statuses("db")[0].PID)
		w.awaitStatus("without its need", func(st supervisor.Status) bool { return st.PID == pid && len(st.FailedNeeds) == 1 })
		w.expect(w.try("status"), 0, "d: it needs db, which failed")
	})
}

func TestDaemonIsRetriedAtLoginWhileItsNeedFails(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}, `needs = "db"`)+
			"[daemon.db]\ncommand = 'test ! -e ../away && echo up && sleep 600'\nready = { log = 'up' }\n")
		unit := w.up().Unit
		w.run("stop")
		repair := w.setControlFile("away", "")
		if r := capture(w.command("systemctl", "--user", "start", unit)); r.code == 0 {
			w.Fatalf("the start job has not failed: %s", r)
		}
		repair()
		w.await(supervisor.Ready)
	})
}
