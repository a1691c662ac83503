package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// declareScript declares "d" as a shell script that is ready once it prints "up".
func (w *world) declareScript(script string, keys ...string) {
	w.write("script", script)
	w.write("toolctl.toml", "[daemon.d]\ncommand = [\"sh\", \"script\"]\nready = { log = \"up\" }\n"+strings.Join(keys, "\n")+"\n")
}

func TestProgramOfAShellStringGetsItsSocketAndSignals(t *testing.T) {
	on(t, []backend{detached, installed, job}, func(w *world) {
		declare := func(command string) {
			w.write("toolctl.toml", "[daemon.d]\nready = \"notify\"\nsockets = { a = \"a.sock\" }\ncommand = "+quote(command)+"\n")
		}
		witness := testenv.Bin("witness") + " -dir " + w.root
		declare(witness + " | cat")
		w.expect(w.try("check"), 0, "add exec")
		declare(`cd / && MODE="a b" ` + witness + " 2>&1")
		if r := w.run("check"); r.stderr != "" || w.up().PID != w.pidAt(filepath.Join(w.dir, "a.sock")) {
			w.Fatalf("%s\n%+v", r, w.status())
		}
		w.run("reload", "d")
		w.awaitJournal("reload", 1)
		w.expectStarts(1)
	})
}

func TestStopModeMainSignalsTheRestLater(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declareScript(`trap 'sleep 0.3; echo end main >>../journal; exit' TERM
(trap 'echo end worker >>../journal; exit' TERM; echo up; sleep 600 & wait) & wait`, `stop_mode = "main"`)
		w.up()
		if r := w.run("stop"); strings.Contains(r.stderr, "warning") || !slices.Equal(w.journal("end"), []string{"main", "worker"}) {
			w.Fatalf("%s\nended: %v", r, w.journal("end"))
		}
	})
}

func TestStopAndRestartWarnOfAKill(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`stop_timeout = "200ms"`)
		w.up()
		w.setControlFile("linger", "")
		for _, verb := range []string{"restart", "stop"} {
			w.expect(w.try(verb), 0, "d was killed", "stop_signal", "stop_timeout")
		}
	})
}

func TestOpenStdinKeepsAWatcherRunning(t *testing.T) {
	on(t, []backend{detached, installed, job}, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\ncommand = \"cat\"\n")
		w.expect(w.try(w.backend.firstCommand()), 1, `stdin = "open"`)
		w.write("toolctl.toml", "[daemon.d]\ncommand = \"cat\"\nstdin = \"open\"\n")
		w.up()
	})
}

func TestReloadWaitsForAProgramThatReports(t *testing.T) {
	testenv.Need(t, "systemd-notify")
	on(t, []backend{detached, transient}, func(w *world) {
		w.declareScript(`reload() {
	systemd-notify RELOADING=1
	while [ -e ../hold ]; do sleep 0.05; done
	[ ! -e ../fail ] || exit 4
	systemd-notify --ready
}
trap reload HUP
echo up
until systemd-notify RELOADING=1; [ -e ../go ]; do sleep 0.05; done
systemd-notify --ready
while :; do sleep 600 & wait; done`)
		w.run("start")
		w.await(supervisor.Reloading) // so it is known to report, and gets longer to begin
		w.setControlFile("go", "")
		w.await(supervisor.Ready)
		release, done := w.setControlFile("hold", ""), make(chan result, 1)
		go func() { done <- w.try("reload", "d") }()
		if w.await(supervisor.Reloading); len(done) > 0 {
			w.Fatalf("it has not waited: %s", <-done)
		}
		release()
		w.expect(<-done, 0)
		repair := w.setControlFile("fail", "")
		w.expect(w.try("reload", "d"), 1, "during the reload", "status 4")
		repair()
	})
}

func TestProgramLimitsWhoMayNotifyAndNamesItsError(t *testing.T) {
	testenv.Need(t, "systemd-notify")
	on(t, []backend{detached}, func(w *world) {
		w.declareScript(`systemd-notify ERRNO=28; exit 1`)
		w.expect(w.try("start"), 1, "no space left")
		w.declareScript(`systemd-notify --status=mine NOTIFYACCESS=main; (systemd-notify --status=other; true); echo up; exec sleep 600`)
		if st := w.up(); st.Text != "mine" {
			w.Fatalf("%+v", st)
		}
	})
}

func TestNativeWatchdogIsEnforcedWithoutSystemd(t *testing.T) {
	t.Parallel()
	each(t, []backend{detached, job}, true, func(w *world) {
		w.declare(`port = "auto"`, `watchdog = "3s"`, `health = { every = "1h", port = true }`)
		w.expect(w.try("start"), 0, "watchdog", "frozen")
		st := w.status()
		if w.ask(portAddress(st.Port), "hang"); w.backend == detached {
			w.await(supervisor.Failed)
		} else {
			w.awaitSuccessor(st.PID)
		}
		w.expectHistory("degraded", "no WATCHDOG=1 for 3s")
	})
}

func TestKeeperThatIsTooOldIsRefusedByName(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("old", "#!/bin/sh\necho retries\n")
		w.declareScript("echo up; exec sleep 600", `stdin = "open"`, `retries = 3`)
		w.up()
		found := must(supervisor.Find("toolctl", "d", w.dir, supervisor.Options{StateDir: w.state, Keeper: filepath.Join(w.dir, "old")}))
		if _, err := found.Restart(w.Context()); err == nil || !strings.Contains(err.Error(), "too old for stdin;") {
			w.Fatal(err)
		}
		w.check(must(supervisor.New(found.Spec(), supervisor.Options{StateDir: w.state, Keeper: testenv.Bin("toolctl")})).Check())
		w.run("stop")
		path := filepath.Join(w.instanceDir(), "launch.json")
		w.check(os.WriteFile(path, []byte(strings.Replace(string(must(os.ReadFile(path))), `"features":[`, `"features":["later",`, 1)), 0o600))
		w.setenv("TOOLCTL_INSTANCE="+w.instanceDir(), "TOOLCTL_SPAWN=x")
		w.expect(w.try("run", "d"), 1, "too old for later")
	})
}
