package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// needyProject declares "d", which writes down what it was told of the daemon "db".
func (w *world) needyProject(keys ...string) {
	w.write(".env", "URL=from-file\nOWN=from-file\n")
	w.write("d", "#!/bin/sh\necho \"$ARG $URL $OWN {other.port}\" >told\nexec "+testenv.Bin("witness")+" \"$@\"\n")
	w.write("toolctl.toml", w.witness("d", []string{"./d"}, append(keys, `needs = "db"`, `env_file = ".env"`, `env = { ARG = "{db.port}", OWN = "own" }`)...)+
		"[daemon.db]\ncommand = 'exec sleep 600'\nport = 'auto'\nready = 'started'\nexports = { URL = 'db://{port}', OWN = 'exported' }\n")
}

func (w *world) expectTold(port int) {
	w.Helper()
	want := fmt.Sprintf("%[1]d db://%[1]d own {other.port}", port)
	if got := strings.TrimSpace(string(must(os.ReadFile(filepath.Join(w.dir, "told"))))); got != want {
		w.Fatalf("it was told %q, want %q", got, want)
	}
}

func TestDependantFollowsThePortOfItsNeed(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.needyProject()
		pid, port := w.up().PID, w.statuses("db")[0].Port
		w.expectTold(port)
		w.run("restart", "db")
		if st := w.status(); st.Stale != supervisor.Fresh {
			w.Fatalf("the port has not moved, and it is %+v", st)
		}

		w.run("stop", "db")
		if taken, err := net.Listen("tcp", portAddress(port)); err == nil { // or another test has it
			defer taken.Close()
		}
		w.run("start", "db")
		if st := w.status(); st.Stale != supervisor.Stale || st.PID != pid {
			w.Fatalf("the port has moved, and it is %+v", st)
		}
		w.run("start")
		w.expectTold(w.statuses("db")[0].Port)
		if st := w.status(); st.Stale != supervisor.Fresh {
			w.Fatalf("after the start: %+v", st)
		}
	})
}

func TestLazyDependantLearnsThePortAtItsLaunch(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := tcp()
		w.needyProject("sockets = { s = " + quote(address) + " }")
		w.arm()
		port := w.statuses("db")[0].Port
		w.run("stop", "db")
		if taken, err := net.Listen("tcp", portAddress(port)); err == nil {
			defer taken.Close()
		}
		w.pidAt(address)
		w.expectTold(w.statuses("db")[0].Port)
		if st := w.await(supervisor.Ready); st.Stale != supervisor.Fresh {
			w.Fatalf("%+v", st)
		}
	})
}

func TestGoToolGivesTheSpecsOfItsNeeds(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		address := tcp()
		w.declare("sockets = { s = " + quote(address) + " }")
		w.write("input", "1")
		open := func(name string, watch ...string) *supervisor.Supervisor {
			return w.client(func(spec *toolctl.Spec, _ *supervisor.Options) {
				*spec = toolctl.Spec{App: spec.App, Name: name, Project: w.dir, Command: []string{"sh", "-c", "echo " + name + " >>runs"}, Task: &toolctl.Task{}, Watch: watch}
			})
		}
		build, prepare := open("build", filepath.Join(w.dir, "input")), open("prepare")
		client := w.client(func(spec *toolctl.Spec, opts *supervisor.Options) {
			spec.Needs = []toolctl.Need{{Name: "build", Project: w.dir}, {Name: "prepare", Project: w.dir}}
			opts.Needs = []*supervisor.Supervisor{build, prepare}
		})
		must(client.Arm(w.Context()))
		w.expectRuns("build")
		w.pidAt(address)
		w.expectRuns("prepare")
		w.write("input", "2")
		if result := must(client.Start(w.Context())); result.Action != supervisor.Adopted {
			w.Fatalf("%+v", result)
		}
		w.expectRuns("build")
		if result := must(build.Start(w.Context())); result.Action != supervisor.Skipped || result.Status.State != supervisor.Done {
			w.Fatalf("%+v", result)
		}
	})
}
