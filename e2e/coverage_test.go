package e2e

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/nixtest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func (w *world) expectStale(want supervisor.Staleness) supervisor.Status {
	w.Helper()
	st := w.status()
	if st.Stale != want {
		w.Fatalf("want it %s: %+v", want, st)
	}
	return st
}

func TestEditDuringASlowStartIsNotMissed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ command, delay string }{
		"direct": {`["python3", "app.py"]`, ""},
		// Its imports are read only once the keeper has seen the interpreter.
		"wrapped": {`"if true; then python3 app.py; fi"`, "time.sleep(1)\n"},
	} {
		t.Run(name, func(t *testing.T) {
			on(t, []backend{detached}, func(w *world) {
				w.write("util.py", "")
				w.write("app.py", "import util, os, time\n"+c.delay+"open('../loaded', 'w').write('x')\nwhile not os.path.exists('../go'): time.sleep(0.01)\n"+pythonWaits)
				w.write("toolctl.toml", "[daemon.d]\nready = { log = \"^up\" }\ncommand = "+c.command)
				start := w.command(w.toolctl, "start")
				w.check(start.Start())
				w.awaitFile("loaded", "x")
				w.write("util.py", "edited = True")
				w.write("../go", "")
				w.check(start.Wait())
				w.expect(w.try("stale", "d"), 3, "util.py changed")
			})
		})
	}
}

func TestEachLaunchRecordsTheCodeThatItRuns(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declarePython()
		st := w.up()
		w.write("util.py", "V = '2'")
		w.kill(st.PID)
		w.awaitSuccessor(st.PID)
		st = w.expectStale(supervisor.Fresh)
		if w.write("util.py", "V = '1'"); w.backend == installed {
			w.systemctl("restart", st.Unit)
			w.awaitSuccessor(st.PID)
			w.expectStale(supervisor.Fresh)
			w.write("util.py", "V = '2'")
		}
		w.expectStale(supervisor.Stale)
	})
}

func TestEditsBackAndForthAreNotARestartWar(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declarePython()
		w.up()
		for _, version := range "212121" {
			w.write("util.py", "V = '"+string(version)+"'")
			w.expect(w.try("start"), 0, "restarted")
		}
	})
}

func TestStaleSaysWhatItDoesNotCover(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		testenv.Need(w, "perl")
		w.write("app.pl", "use lib 'lib'; use Shop; sleep 600")
		w.write("lib/Shop.pm", "1;")
		manifest := "[daemon.d]\ncommand = [\"perl\", \"app.pl\"]\n"
		w.write("toolctl.toml", manifest)
		w.up()
		said := w.expect(w.try("stale", "d"), 0, "does not cover", "perl", `"lib/**/*.pm"`).stdout
		if strings.Contains(said, "gain nothing") {
			w.Fatal(said)
		}
		w.write("toolctl.toml", manifest+said[strings.Index(said, "watch = "):])
		w.run("start")
		w.expect(w.try("stale", "d"), 0, "gain nothing")
		w.write("lib/Shop.pm", "2;")
		w.expectStale(supervisor.Stale)
	})
}

func TestMissingReplacementIsAWarning(t *testing.T) {
	on(t, []backend{detached, installed}, func(w *world) {
		w.place("witness", "w")
		w.write("toolctl.toml", w.witness("d", []string{"./w"}))
		w.up()
		w.check(os.Remove(filepath.Join(w.dir, "w")))
		w.expect(w.try("start"), 0, "warning", "does not exist")
		w.expect(w.try("restart", "--if-stale"), 0, "warning", "does not exist")
		w.expectStarts(1)
	})
}

func TestAnotherVirtualenvIsNamedAndTakenByARestart(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		w.declarePython()
		w.sh("python3 -m venv --without-pip a; cp -R a b")
		enter := func(name string) { w.setenv("PATH=" + filepath.Join(w.dir, name, "bin") + ":/usr/bin:/bin") }
		enter("a")
		pid := w.up().PID
		enter("b")
		for _, command := range []string{"start", "status", "stale"} {
			w.expect(w.try(command), 0, "b/bin/python3", "restart")
		}
		if w.expectStale(supervisor.Fresh).PID != pid {
			w.Fatal("it was replaced")
		}
		if w.run("restart"); len(w.status().StaleNotes) > 0 {
			w.Fatalf("%+v", w.status())
		}
	})
}

func TestNewDevelopmentShellReplacesTheDaemonOnce(t *testing.T) {
	on(t, []backend{detached, transient, installed}, func(w *world) {
		s := nixtest.New(w)
		w.setenv(s.Env()...)
		shell := func(salt, version string) string {
			return "PATH=" + s.Build(nixtest.Package{Name: "db-" + version, Salt: salt, Files: map[string]string{
				"bin/db": "#!/bin/sh\nprintf " + version + " >> ../launches\necho up\nexec sleep 600\n",
			}}) + "/bin:/usr/bin:/bin"
		}
		newer, older, rebuilt := shell("", "2"), shell("", "1"), shell("again", "1")
		w.write("toolctl.toml", "[daemon.d]\nready = { log = \"^up\" }\ncommand = [\"db\"]")
		w.setenv(older)
		w.up()
		w.setenv(rebuilt)
		w.expect(w.try("stale", "d"), 0, "gain nothing")
		w.setenv(newer)
		w.expect(w.try("stale", "d"), 3, "db changed from 1 to 2")
		w.run("start")
		w.setenv(older)
		w.expect(w.try("start"), 0, "already running", "this shell would run")
		w.expectStale(supervisor.Fresh)
		w.awaitFile("launches", "12")
		w.run("restart")
		w.setenv(newer)
		w.run("start")
		w.awaitFile("launches", "121")
	})
}

func TestRunningOutOfWatchesIsReported(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs a user namespace, which has its own limit on watches")
	}
	t.Parallel()
	for setting, limit := range map[string]string{"watches": "2", "instances": "0"} {
		t.Run(setting, func(t *testing.T) {
			on(t, []backend{detached}, func(w *world) {
				w.declarePython(atOnce, `watch = "conf"`)
				w.sh("mkdir -p conf/a conf/b conf/c")
				limited := func(script string) result {
					script = "echo " + limit + " > /proc/sys/user/max_inotify_" + setting + "; " + script
					return capture(w.command("unshare", "--user", "--map-current-user", "--keep-caps", "/bin/sh", "-ec", script, w.toolctl))
				}
				if r := limited(""); r.code != 0 {
					testenv.Skip(w, "no user namespace: "+r.stderr)
				}
				w.expect(limited(`"$0" start`), 0)
				w.awaitNote("fs.inotify.max_user_" + setting)
				w.write("util.py", "V = '2'")
				w.awaitFile("launches", "12")
			})
		})
	}
}
