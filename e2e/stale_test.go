package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// place puts a copy of a built program into the project, with a fixed time stamp.
func (w *world) place(program, name string) string {
	w.Helper()
	path := filepath.Join(w.dir, name)
	w.write(name, string(must(os.ReadFile(testenv.Bin(program)))))
	w.check(os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)))
	return path
}

func (w *world) link(target, name string) string {
	path := filepath.Join(w.dir, name)
	w.check(os.MkdirAll(filepath.Dir(path), 0o700))
	os.Remove(path)
	w.check(os.Symlink(target, path))
	return path
}

func TestNewBytesRestartOnceAndNewTimeStampsNever(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		program := w.place("witness", "w")
		w.write("toolctl.toml", w.witness("d", []string{"./w"}, `port = "auto"`))
		port := portAddress(w.up().Port)
		w.expect(w.try("stale", "d"), 0, "fresh")

		w.place("witness2", "w")
		if w.expect(w.try("stale", "d"), 3, program); w.status().Stale != supervisor.Stale {
			w.Fatalf("%+v", w.status())
		}
		w.run("start")
		w.place("witness2", "w")
		w.check(os.Chtimes(program, time.Time{}, time.Now()))
		w.write("toolctl.toml", "\ufeff# a comment\r\n"+strings.ReplaceAll(w.witness("d", []string{"./w"}, `description = "new"`, `port="auto"`), "\n", "\r\n\r\n"))
		w.run("start")
		w.run("restart", "--if-stale")
		if w.expectStarts(2); w.ask(port, "build") != "2" {
			w.Fatal("the old build runs")
		}
		w.expectHistory("stale", "ready")
	})
}

func TestMovedLinksAreFollowed(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.place("witness", "v1/w")
		w.place("toolctl", "v1/toolctl")
		w.link("../v1/w", "bin/w")
		own := w.link("../v1/toolctl", "bin/toolctl")
		address := tcp()
		w.write("toolctl.toml", w.witness("d", []string{"bin/w"}, `sockets = { a = `+quote(address)+` }`))
		if w.backend.installs() {
			w.expect(capture(w.command(own, "install")), 0)
		}
		w.expect(capture(w.command(own, "start")), 0)

		w.place("witness2", "v2/w")
		w.place("toolctl", "v2/toolctl")
		w.link("../v2/w", "bin/w")
		w.link("../v2/toolctl", "bin/toolctl")
		w.check(os.RemoveAll(filepath.Join(w.dir, "v1")))
		if st := w.status(); w.backend == detached {
			w.expect(capture(w.command(own, "start")), 0)
		} else {
			w.kill(holder(st)) // so that the manager launches it, with no client's help
		}
		testenv.Eventually(w, "version 2 answers", func() error {
			if build, err := tell(address, "build"); build != "2" {
				return errors.Join(errors.New("build "+build), err)
			}
			return nil
		})
		if st := w.await(supervisor.Ready); st.Stale != supervisor.Fresh {
			w.Fatalf("%+v", st)
		}
	})
}

func TestTemporaryProgramCausesAWarning(t *testing.T) {
	on(t, []backend{installed, agent}, func(w *world) {
		w.declare()
		w.expect(capture(w.command(w.place("toolctl", "go-build1/exe/toolctl"), "install")), 0, "warning", "go run")
	})
}

func TestStaleNamesWhatChangedAndNoValue(t *testing.T) {
	hostedAndNative(t, []backend{detached, installed}, func(w *world) {
		w.write(".env", "TOKEN=first-secret\n")
		w.write("config.yaml", "a")
		w.declare(`env_file = ".env"`, `watch = ["config.yaml"]`, `on_stale = "report"`)
		w.up()
		w.write(".env", "TOKEN=second-secret\n")
		w.write("config.yaml", "b")
		said := w.expect(w.try("stale", "d"), 3, "TOKEN", "config.yaml").String() +
			w.expect(w.try("start"), 0, "stale").String() + w.run("restart", "--if-stale").String() + w.run("status", "--json").String()
		if w.expectStarts(1); strings.Contains(said, "secret") {
			w.Fatal(said)
		}
		w.run("restart")
		w.expect(w.try("stale", "d"), 0)
	})
}

func TestWhenIdleWaitsForTheLastConnection(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.write("config", "a")
		address := w.declareIdle(`on_stale = "when-idle"`, `watch = ["config"]`)
		w.up()
		conn := must(dial(address))
		must(roundTrip(conn, "pid"))
		w.write("config", "b")
		w.expect(w.try("start"), 0, "in use")
		w.run("restart", "--if-stale")
		w.expectStarts(1)
		conn.Close()
		w.awaitStatus("fresh", func(supervisor.Status) bool {
			w.run("start")
			return w.status().Stale == supervisor.Fresh
		})
		if w.expectStarts(2); w.pidAt(address) != w.status().PID {
			w.Fatal("another process answers")
		}
	})
}

func TestReplacementThatCannotLaunchLeavesTheDaemonAlone(t *testing.T) {
	hostedAndNative(t, []backend{detached, installed, job}, func(w *world) {
		w.declare()
		pid := w.up().PID
		w.write(".env", "this is no assignment\n")
		for manifest, code := range map[string]int{
			w.witness("d", []string{"./missing"}):                                 1,
			w.witness("d", []string{testenv.Bin("witness")}, `env_file = ".env"`): 1,
			w.witness("d", []string{testenv.Bin("witness")}, `dir = "missing"`):   1,
			"[daemon.d\n": 2,
		} {
			w.write("toolctl.toml", manifest)
			w.expect(w.try("restart", "d"), code)
			if w.try("start", "d"); w.status().PID != pid {
				w.Fatalf("%s: %+v", manifest, w.status())
			}
		}
		w.declare()
	})
}

func TestTwoTerminalsAgreeAboutStaleness(t *testing.T) {
	hostedAndNative(t, []backend{detached, installed}, func(w *world) {
		w.link(testenv.Bin("witness"), "one/w")
		w.link(testenv.Bin("witness2"), "two/w")
		w.write("toolctl.toml", w.witness("d", []string{"w"}, `port = "auto"`, `pass_env = ["FLAVOUR"]`))
		w.setenv("PATH="+w.dir+"/one:/usr/bin:/bin", "FLAVOUR=one")
		port := portAddress(w.up().Port)
		w.setenv("PATH="+w.dir+"/two:/usr/bin:/bin", "FLAVOUR=two")
		w.run("start")
		w.expectStarts(1)
		if w.run("restart"); w.ask(port, "build") != "2" || !strings.Contains(w.ask(port, "env"), "FLAVOUR=two") {
			w.Fatal("an explicit restart has not captured again")
		}
	})
}
