package e2e

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// noReleaseVariable holds the reason why the release could not be built.
const noReleaseVariable = "E2E_NO_RELEASE"

// releasedPrograms are toolctl and the witness as the last release built them.
func releasedPrograms() []testenv.Program {
	if os.Getenv("TESTENV_BIN") != "" { // a parent process has built them
		return nil
	}
	out, err := exec.Command("../scripts/release-source").CombinedOutput()
	if err != nil {
		os.Setenv(noReleaseVariable, string(out)+err.Error())
		return nil
	}
	dir := strings.TrimSpace(string(out))
	return []testenv.Program{
		{Name: "released-toolctl", Package: "./cmd/toolctl", Dir: dir},
		{Name: "released-witness", Package: "./e2e/testdata/witness", Dir: dir},
	}
}

// useToolctl replaces the world's own copy of toolctl, as a package manager would.
func (w *world) useToolctl(program string) {
	w.Helper()
	w.toolctl = filepath.Join(w.root, "toolctl")
	w.check(testenv.WriteProgram(w.toolctl+".new", must(os.ReadFile(testenv.Bin(program)))))
	w.check(os.Rename(w.toolctl+".new", w.toolctl))
}

// afterUpgrade has the release bring up the daemon "d", and then replaces it with
// this tree's toolctl. A native daemon keeps the released library.
func afterUpgrade(t *testing.T, test func(w *world, before supervisor.Status, address string)) {
	if why := os.Getenv(noReleaseVariable); why != "" {
		testenv.Skip(t, why)
	}
	hostedAndNative(t, []backend{detached, transient, installed, job, agent}, func(w *world) {
		address := tcp()
		w.write("settings.conf", "one")
		w.write("vars.env", "FROM_FILE=1\nREFERENCE=\"${FROM_FILE}\"\n")
		w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("released-witness")}, `sockets = { a = `+quote(address)+` }`,
			`port = "auto"`, `stop_timeout = "20s"`, `env = { A = "b c" }`, `env_file = "vars.env"`, `watch = ["*.conf"]`))
		w.useToolctl("released-toolctl")
		before := w.up()
		w.ask(address, "say before the upgrade")
		w.useToolctl("toolctl")
		test(w, before, address)
	})
}

// awaitLog waits until the log of "d" holds a text.
func (w *world) awaitLog(text string) {
	w.Helper()
	testenv.Eventually(w, "the log has "+strconv.Quote(text), func() error {
		if r := w.run("logs", "d"); !strings.Contains(r.stdout, text) {
			return errors.New(r.String())
		}
		return nil
	})
}

func TestUpgradeAdoptsRestartsAndUninstalls(t *testing.T) {
	afterUpgrade(t, func(w *world, before supervisor.Status, address string) {
		for _, verb := range []string{"status", "start", w.backend.firstCommand()} {
			w.run(verb)
			st := w.expectServing(address)
			if st.PID != before.PID || st.KeeperPID != before.KeeperPID || st.Port != before.Port || st.Installed != before.Installed || st.Stale != supervisor.Fresh {
				w.Fatalf("after %s: %+v\nbefore the upgrade: %+v", verb, st, before)
			}
		}
		w.expectStarts(1)
		w.awaitLog("before the upgrade")
		w.expect(w.try("history", "d"), 0, strconv.Itoa(before.PID))

		w.run("restart")
		after := w.expectServing(address)
		if after.PID == before.PID || after.Stale != supervisor.Fresh || after.Installed != before.Installed {
			w.Fatalf("after a restart: %+v", after)
		}
		w.expectStarts(2)
		if !slices.Contains(w.list(address, "env"), "REFERENCE=1") {
			w.Error("after a restart its env file is not expanded")
		}
		w.ask(address, "say after the upgrade")
		w.awaitLog("after the upgrade")
		w.expect(w.try("history", "d"), 0, strconv.Itoa(before.PID), strconv.Itoa(after.PID))

		if w.backend.installs() {
			w.run("uninstall")
			if _, err := os.Stat(w.unitPath()); err == nil || w.status().Installed {
				w.Errorf("%s is still installed", w.unitPath())
			}
		}
		w.run("stop")
		w.expectNothingLeft(address)
	})
}

// A manager starts the new binary on the launch that the release stored.
func TestUpgradeKeepsCrashRecoveryAndStaleness(t *testing.T) {
	afterUpgrade(t, func(w *world, st supervisor.Status, address string) {
		if w.backend != detached {
			w.kill(holder(st))
			if w.backend == agent { // launchd starts it again at the next connection
				_, _ = tell(address, "pid")
			}
			if st = w.awaitSuccessor(st.PID); st.Stale != supervisor.Fresh {
				w.Fatalf("after a crash: %+v", st)
			}
		}
		w.write("settings.conf", "two")
		if w.status().Stale == supervisor.Fresh {
			w.Fatal("a watched file has changed, but the daemon is not stale")
		}
		w.run("start")
		if after := w.expectServing(address); after.PID == st.PID || after.Stale != supervisor.Fresh {
			w.Fatalf("after a start: %+v", after)
		}
	})
}
