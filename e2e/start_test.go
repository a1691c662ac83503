package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func (w *world) get(address string) {
	w.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get("http://" + address + "/")
	w.check(err)
	if resp.Body.Close(); resp.StatusCode != http.StatusOK {
		w.Fatalf("GET %s: %s", address, resp.Status)
	}
}

// pythonServer returns the arguments of python3 that serve the working directory. The port follows them.
func pythonServer() []string {
	if !platform.MacOS {
		return []string{"-m", "http.server", "--bind", "127.0.0.1"}
	}
	// That one looks up its own name, which can take 35 seconds on a hosted Mac.
	return []string{"-c", `import http.server as h, socketserver as s, sys
s.ThreadingTCPServer.allow_reuse_address = True
s.ThreadingTCPServer(("127.0.0.1", int(sys.argv[1])), h.SimpleHTTPRequestHandler).serve_forever()`}
}

func TestPythonServerIsStartedAdoptedRestartedAndStopped(t *testing.T) {
	testenv.Need(t, "python3")
	server := slices.Concat([]string{"python3"}, pythonServer(), []string{"{port}"})
	on(t, everywhere, func(w *world) {
		w.write("toolctl.toml", `[daemon.d]
command = `+quote(server)+`
port    = "auto"
ready   = { http = "/" }`)
		first := w.up()
		w.get(portAddress(first.Port))
		if w.run("start"); w.status().PID != first.PID {
			w.Fatal("a second start did not adopt the daemon")
		}

		w.kill(first.PID)
		second := w.awaitSuccessor(first.PID)
		if second.Port != first.Port || second.Restarts != 1 || second.LastExit != "was killed by SIGKILL" {
			w.Fatalf("after kill -9: %+v", second)
		}
		w.get(portAddress(second.Port))
		w.expect(w.try("logs", "d"), 0, `"GET / HTTP/1.1" 200`)

		program, keeper := w.identify(second.PID), w.identify(second.KeeperPID)
		w.run("stop")
		if st := w.status(); program.Alive() || keeper.Alive() || st.State != supervisor.Stopped {
			w.Fatalf("after a stop: program %v, keeper %v, %+v", program.Alive(), keeper.Alive(), st)
		}
		w.expectHistory("SIGKILL", "stopping", "asked", "stopped")
		if left := must(filepath.Glob(filepath.Join(w.instanceDir(), "*.sock"))); len(left) > 0 {
			w.Fatalf("a stop left %v", left)
		}
		w.run("stop")
	})
}

func TestConcurrentColdStartsYieldOneProcess(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`port = "auto"`, `sockets = { a = "a.sock" }`)
		if w.backend.installs() {
			w.run("install")
		}
		count := scaled(20, 200)
		if w.backend == detached && !w.native {
			count = 200
		}
		var starts sync.WaitGroup
		for range count {
			starts.Go(func() {
				if r := w.try("start"); r.code != 0 {
					w.Error(r)
				}
			})
		}
		starts.Wait()
		w.expectStarts(1)
	})
}

func TestEarlyExitIsReportedWithItsOwnOutput(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`start_timeout = "10m"`)
		if w.backend.installs() {
			w.up()
			w.run("stop")
		}
		w.setControlFile("fail", "the first complaint")
		w.expect(w.try("start"), 1, "exited with status 3", "the first complaint")
		repair := w.setControlFile("fail", "the second complaint")
		if r := w.expect(w.try("start"), 1, "exited with status 3", "the second complaint"); strings.Contains(r.stderr, "first complaint") {
			w.Fatalf("an earlier attempt's output is shown: %s", r)
		}
		if st := w.status(); st.State != supervisor.Failed {
			w.Fatalf("after a failed start: %+v", st)
		}
		repair()
		w.up()
	})
}

func TestStartThatTimesOutLeavesNothing(t *testing.T) {
	hostedAndNative(t, []backend{detached, transient, job}, func(w *world) {
		w.declare(`start_timeout = "1s"`)
		proceed := w.setControlFile("stall", "")
		w.expect(w.try("start"), 1, "not ready within 1s")
		w.expectNoProgram()
		proceed()
		w.declare()
		w.up()
	})
}

func TestDaemonOutlivesTheServiceThatStartedIt(t *testing.T) {
	hostedAndNative(t, []backend{transient}, func(w *world) {
		w.declare(`port = "auto"`)
		caller := "caller-" + filepath.Base(w.root)
		script := fmt.Sprintf("setsid sleep 600 & echo $! >control; %s start && systemd-notify --ready; exec sleep 600", testenv.Bin("toolctl"))
		w.write("caller.sh", script)
		w.expect(capture(w.command("systemd-run", "--user", "--collect", "--same-dir", "--unit", caller, "-p", "Type=notify", "-p", "NotifyAccess=all",
			"-E", "TOOLCTL_STATE_DIR="+w.state, "/bin/sh", "caller.sh")), 0)
		var pid int
		_, err := fmt.Sscan(string(must(os.ReadFile(filepath.Join(w.dir, "control")))), &pid)
		w.check(err)
		control, before := w.identify(pid), w.status()

		w.systemctl("stop", caller)
		if control.Alive() {
			w.Error("a plain setsid child survived, so this test shows nothing")
		}
		if before.Backend != "systemd" || !strings.Contains(before.BackendReason, "inside a service") || w.pidAt(portAddress(before.Port)) != before.PID {
			w.Fatalf("it was %+v and is %+v", before, w.status())
		}
	})
}

func TestLikelyMistakesAreExplained(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\ncommand = ['sh', '-c', 'sleep 600', '$PORT']\nport = 'auto'\nsockets = { a = 'a.sock' }\nstart_timeout = '3s'")
		w.expect(w.try("check"), 0, `activation = "proxy"`, "use {port}")
		w.expect(w.try("start"), 1, "nothing listens on port")
		w.expect(w.try("status", "d"), 3, "not ready within 3s")
		w.expect(w.try("start", "x", "--", "sleep 600"), 1, "a word of its own")
		w.expect(w.try("start", "x", "--ready", "notify", "--", "true"), 1, "toolctl spawn")
		w.dir = w.root
		w.expect(w.try("status", "d"), 2, "the project in "+filepath.Join(w.root, "p"))
		w.expect(w.try("stop"), 2, "such as x")
	})
}
