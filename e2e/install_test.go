package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/supervisor"
)

var installing = []backend{installed, agent}

// unitPath returns where the installed service or plist of "d" goes.
func (w *world) unitPath() string {
	id := filepath.Base(w.instanceDir())
	if w.backend == agent {
		return filepath.Join(w.getenv("HOME"), "Library", "LaunchAgents", "toolctl."+id+".plist")
	}
	return filepath.Join(w.getenv("HOME"), ".config", "systemd", "user", "toolctl-"+id+".service")
}

func (w *world) getenv(name string) (value string) {
	for _, variable := range w.env {
		if rest, ok := strings.CutPrefix(variable, name+"="); ok {
			value = rest
		}
	}
	return value
}

func TestSystemctlAndToolctlAgree(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.expect(w.try("install"), 0, "loginctl enable-linger")
		unit := w.status().Unit
		socket := strings.TrimSuffix(unit, "service") + "a.socket"
		testenv.VerifyUnits(w, "--user", w.unitPath(), filepath.Join(filepath.Dir(w.unitPath()), socket))
		agree := func() int {
			w.Helper()
			st := w.await(supervisor.Ready)
			if main := w.systemctl("show", "--value", "-p", "MainPID", unit); main != strconv.Itoa(holder(st)) || w.pidAt(address) != st.PID {
				w.Fatalf("systemd says %s, and toolctl %+v", main, st)
			}
			return st.PID
		}
		w.expectStarts(0)
		w.ask(address, "say hello there")
		first := agree()
		for _, cmd := range [][]string{{testenv.Bin("toolctl"), "logs", "d"}, {"journalctl", "--user", "-u", unit}} {
			testenv.Eventually(w, cmd[0]+" shows the output", func() error {
				if r := capture(w.command(cmd[0], cmd[1:]...)); !strings.Contains(r.stdout, "hello there") {
					return fmt.Errorf("%s", r)
				}
				return nil
			})
		}
		w.ask(address, "notify STATUS=serving 3 clients")
		testenv.Eventually(w, "systemctl shows the status line", func() error {
			if shown := w.systemctl("status", unit); !strings.Contains(shown, "serving 3 clients") {
				return fmt.Errorf("%s", shown)
			}
			return nil
		})
		w.systemctl("reload", unit)
		w.awaitJournal("reload", 1)

		if w.systemctl("restart", unit); agree() == first {
			w.Fatal("systemctl restart has kept the process")
		}
		pid := agree()
		w.systemctl("kill", "--signal=KILL", unit)
		w.awaitSuccessor(pid)
		if w.systemctl("stop", unit); w.status().State != supervisor.Listening {
			w.Fatalf("%+v", w.status())
		}
		w.expectNoProgram()
		if w.systemctl("stop", socket); w.status().State != supervisor.Stopped {
			w.Fatalf("%+v", w.status())
		}
		w.systemctl("start", unit)
		agree()

		w.systemctl("disable", socket)
		if w.run("restart"); capture(w.command("systemctl", "--user", "is-enabled", socket)).code == 0 {
			w.Fatal("a restart has undone systemctl disable")
		}
		w.systemctl("enable", socket)
		if w.run("uninstall", "d"); w.status().Installed || w.systemctl("list-unit-files", "--no-legend", "basic.target", unit, socket) != w.systemctl("list-unit-files", "--no-legend", "basic.target") {
			w.Fatal("uninstall has left units")
		}
	})
}

func TestSystemctlManagesATransientDaemon(t *testing.T) {
	hostedAndNative(t, []backend{transient}, func(w *world) {
		w.declare()
		st := w.up()
		w.systemctl("restart", st.Unit)
		st = w.awaitSuccessor(st.PID)
		w.systemctl("kill", "--signal=KILL", st.Unit)
		w.run("start")
		if w.systemctl("stop", w.awaitSuccessor(st.PID).Unit); w.status().State != supervisor.Stopped {
			w.Fatalf("%+v", w.status())
		}
		w.expectNoProgram()
		w.up()
		w.run("stop")
		testenv.Eventually(w, "no unit is left", func() error {
			if left := w.systemctl("list-units", "--all", "--no-legend", "toolctl-"+filepath.Base(w.instanceDir())+"*"); left != "" {
				return fmt.Errorf("%s", left)
			}
			return nil
		})
	})
}

func TestLaunchctlAndToolctlAgree(t *testing.T) {
	hostedAndNative(t, []backend{job, agent}, func(w *world) {
		w.declare()
		st := w.up()
		target := guiTarget(st.Unit)
		w.launchctl("kickstart", "-k", target)
		st = w.awaitSuccessor(st.PID)
		w.launchctl("kill", "KILL", target)
		w.awaitSuccessor(st.PID)
		w.launchctl("bootout", target)
		w.await(supervisor.Stopped)
		w.expectNoProgram()
		w.up()
	})
}

func TestInstallChangesOnlyWhatDiffers(t *testing.T) {
	hostedAndNative(t, installing, func(w *world) {
		before, after := tcp(), tcp()
		w.declare(`sockets = { a = ` + quote(before) + ` }`)
		if w.run("install", "--dry-run"); w.status().Installed {
			w.Fatal("a dry run has installed it")
		}
		pid := w.up().PID
		unit := must(os.Stat(w.unitPath()))
		if w.run("install"); w.status().PID != pid || !os.SameFile(unit, must(os.Stat(w.unitPath()))) {
			w.Fatal("a second install has changed something")
		}
		w.declare(`sockets = { b = ` + quote(after) + ` }`)
		if w.run("install"); w.ask(after, "name") != "b" {
			w.Fatal("the wrong socket answers")
		}
		if _, err := dial(before); err == nil {
			w.Fatal("the old address still listens")
		}
	})
}

func TestMovedSocketAnswersWhateverTheStalePolicy(t *testing.T) {
	on(t, []backend{installed}, func(w *world) {
		for range 2 {
			address := tcp()
			w.declare(`sockets = { a = `+quote(address)+` }`, `on_stale = "report"`)
			w.up()
			w.expectServing(address)
		}
	})
}

func TestNativeDaemonThatCannotBeLaunchedAgainHasFailed(t *testing.T) {
	t.Parallel()
	each(t, installing, true, func(w *world) {
		w.write(".env", "A=1")
		w.declare(`env_file = ".env"`)
		pid := w.up().PID
		w.check(os.Remove(filepath.Join(w.dir, ".env")))
		w.kill(pid)
		w.awaitStatus("failed for good", func(st supervisor.Status) bool {
			return st.State == supervisor.Failed && strings.Contains(st.Reason, "cannot be launched")
		})
	})
}

func TestFailedInstallLeavesTheEarlierOneWorking(t *testing.T) {
	on(t, installing, func(w *world) {
		broken := "[daemon.d]\ncommand = \"echo no good; exit 3\"\nready = \"notify\"\nstop_timeout = \"7s\""
		w.write("toolctl.toml", broken)
		if w.expect(w.try("install"), 1, "no good", "rolled back"); w.status().Installed {
			w.Fatal("a first install that failed has stayed")
		}
		w.declare(`port = "auto"`)
		w.up()
		unit := string(must(os.ReadFile(w.unitPath())))
		w.write("toolctl.toml", broken)
		w.expect(w.try("install"), 1, "no good", "rolled back")
		if st := w.status(); string(must(os.ReadFile(w.unitPath()))) != unit || st.State != supervisor.Ready || w.pidAt(portAddress(st.Port)) != st.PID {
			w.Fatalf("%+v", st)
		}
		w.declare(`stop_timeout = "8s"`)
		w.up()
	})
}

func TestInstallKeepsFilesThatItDidNotWrite(t *testing.T) {
	on(t, installing, func(w *world) {
		w.declare()
		w.write("foreign", "not toolctl's")
		foreign, path := filepath.Join(w.dir, "foreign"), w.unitPath()
		w.check(os.MkdirAll(filepath.Dir(path), 0o700))
		for _, place := range []func() error{
			func() error { return os.Symlink(foreign, path) },
			func() error { return os.WriteFile(path, []byte("not toolctl's"), 0o600) },
		} {
			w.check(place())
			if w.expect(w.try("install"), 1, path); string(must(os.ReadFile(path))) != "not toolctl's" {
				w.Fatal("it was overwritten")
			}
			w.check(os.Remove(path))
		}
	})
}

func TestInstallIntoAReadOnlyDirectoryIsExplained(t *testing.T) {
	// Not in parallel: the directory holds every test's units.
	for _, b := range installing {
		t.Run(string(b), func(t *testing.T) {
			w := newWorld(t, b)
			w.declare(`sockets = { a = "a.sock" }`)
			pid, dir := w.up().PID, filepath.Dir(w.unitPath())
			w.check(os.Chmod(dir, 0o500))
			defer func() { w.check(os.Chmod(dir, 0o700)) }()
			w.declare(`sockets = { a = "b.sock" }`)
			w.expect(w.try("install"), 1, dir, "is writable")
			w.declare(`sockets = { a = "a.sock" }`)
			if w.run("install"); w.expectServing(filepath.Join(w.dir, "a.sock")).PID != pid {
				w.Fatal("an install that changed nothing has cost a restart")
			}
		})
	}
}

func TestRunningDaemonIsHandedToItsUnit(t *testing.T) {
	hostedAndNative(t, installing, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.run("start", "--backend", "detached")
		w.run("install")
		if st := w.status(); string(st.Backend) != w.backend.name() || st.State != supervisor.Ready || w.pidAt(address) != st.PID {
			w.Fatalf("%+v", st)
		}
		w.expectStarts(2)
	})
}

func TestUnitDoesNotRetryWhenTheInstanceLockIsHeld(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		w.declare()
		unit := w.up().Unit
		w.run("restart", "--backend", "detached")
		w.systemctl("start", unit)
		testenv.Eventually(w, "the unit has ended", func() error {
			if shown := w.systemctl("show", "-p", "ActiveState,NRestarts", unit); shown != "NRestarts=0\nActiveState=inactive" {
				return fmt.Errorf("%s", shown)
			}
			return nil
		})
		w.expectStarts(2)
	})
}

func TestAgentDoesNotRetryWhenTheInstanceLockIsHeld(t *testing.T) {
	hostedAndNative(t, []backend{agent}, func(w *world) {
		w.declare()
		target := guiTarget(w.up().Unit)
		w.run("restart", "--backend", "detached")
		w.logIn(target)
		// launchd runs it again after any status but 0.
		testenv.Eventually(w, "the job has ended for good", func() error {
			if shown := w.launchctl("print", target); !strings.Contains(shown, "runs = 1\n") || !strings.Contains(shown, "last exit code = 0\n") {
				return fmt.Errorf("%s", shown)
			}
			return nil
		})
		w.expectStarts(2)
	})
}

// logIn loads the installed agent again, as launchd does at a login.
func (w *world) logIn(target string) {
	w.Helper()
	capture(launchdtest.Command(w.env, "bootout", target)) // it may not be loaded
	w.launchctl("bootstrap", guiTarget(), w.unitPath())
}

func TestInstalledDaemonKeepsItsStateDirectoryAndRereadsItsManifest(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		w.declare(`port = "auto"`)
		st := w.up()
		w.setenv("TOOLCTL_STATE_DIR=")
		defer w.setenv("TOOLCTL_STATE_DIR=" + w.state)
		if w.status().PID != st.PID {
			w.Fatalf("%+v", w.status())
		}
		w.declare(`port = "auto"`, `env = { NEW = "yes" }`)
		if w.systemctl("restart", st.Unit); !strings.Contains(w.ask(portAddress(st.Port), "env"), "NEW=yes") || w.status().Stale != supervisor.Fresh {
			w.Fatalf("%+v", w.status())
		}
	})
}

func TestEnabledDaemonComesUpWithItsTarget(t *testing.T) {
	// Not in parallel: a target brings up every test's daemons.
	for target, keys := range map[string][]string{"default.target": nil, "sockets.target": {`sockets = { a = "a.sock" }`}} {
		t.Run(target, func(t *testing.T) {
			w := newWorld(t, installed)
			w.declare(keys...)
			w.up()
			w.run("stop")
			w.systemctl("daemon-reexec")
			w.systemctl("start", target)
			if keys != nil {
				w.pidAt(filepath.Join(w.dir, "a.sock"))
			}
			w.await(supervisor.Ready)
		})
	}
}

func TestInstalledAgentComesUpAtLogin(t *testing.T) {
	hostedAndNative(t, []backend{agent}, func(w *world) {
		for _, keys := range [][]string{nil, {`sockets = { a = "a.sock" }`}} {
			w.declare(keys...)
			target := guiTarget(w.up().Unit)
			w.run("stop")
			if w.logIn(target); keys != nil {
				w.pidAt(filepath.Join(w.dir, "a.sock"))
			}
			w.await(supervisor.Ready)
		}
	})
}

func TestLimitsAndPassthrough(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.write("toolctl.toml", `[daemon.d]
command = "echo files $(ulimit -n); exec sleep 600"
ready   = { log = "files" }
limits  = { open_files = 300, memory = "1GiB" }
systemd = { Service = { Nice = 7 } }`)
		if warned := strings.Contains(w.run(w.backend.firstCommand()).stderr, "cannot enforce"); w.backend.name() != "systemd" && !warned {
			w.Fatal("nothing says that the memory limit is not enforced")
		}
		w.expect(w.try("logs", "d"), 0, "files 300")
		if w.backend.name() == "systemd" {
			shown := strings.Fields(w.systemctl("show", "-p", "MemoryMax,Nice", w.status().Unit))
			if !slices.Contains(shown, "MemoryMax=1073741824") || !slices.Contains(shown, "Nice=7") {
				w.Fatal(shown)
			}
		}
	})
}

func TestReload(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare()
		w.expect(w.try("reload", "d"), 1, "not running")
		pid := w.up().PID
		if w.run("reload", "d"); w.awaitJournal("reload", 1)[0] != strconv.Itoa(pid) {
			w.Fatal("another process has reloaded")
		}
	})
}
