package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// variable returns what the program at an address has in a variable.
func (w *world) variable(address, name string) string {
	w.Helper()
	var env []string
	w.check(json.Unmarshal([]byte(w.ask(address, "env")), &env))
	for _, entry := range env {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}

// setManagerVariable sets a variable in the manager's environment, which other tests share.
func (w *world) setManagerVariable(name, value string) {
	w.Helper()
	if w.backend.name() == "launchd" {
		w.launchctl("setenv", name, value)
		w.Cleanup(func() { w.launchctl("unsetenv", name) })
		return
	}
	w.systemctl("set-environment", name+"="+value)
	w.Cleanup(func() { w.systemctl("unset-environment", name) })
}

func (w *world) awaitFailure(cause string) {
	w.Helper()
	w.awaitStatus("failed with "+cause, func(st supervisor.Status) bool {
		return st.State == supervisor.Failed && strings.Contains(st.Reason, cause)
	})
	testenv.Eventually(w, "doctor names "+cause, func() error {
		if r := w.try("doctor"); !strings.Contains(r.stdout, cause) {
			return fmt.Errorf("%s", r)
		}
		return nil
	})
}

func TestFailingExecStartPreIsPacedNamedAndRecovers(t *testing.T) {
	hostedAndNative(t, systemd, func(w *world) {
		address, tries, broken := tcp(), filepath.Join(w.root, "tries"), filepath.Join(w.root, "broken")
		w.write("pre", fmt.Sprintf("#!/bin/sh\necho >>%s\n[ ! -e %s ] || { echo no database; exit 7; }\n", tries, broken))
		w.declare(`sockets = { a = `+quote(address)+` }`, `systemd.Service.ExecStartPre = `+quote(w.dir+"/pre"))
		w.check(os.WriteFile(broken, nil, 0o600))
		w.arm()
		if w.backend == installed {
			w.expect(w.try("start"), 1, "ExecStartPre", "no database")
			w.check(os.Remove(tries))
		}
		began, waiting := time.Now(), must(dial(address))
		defer waiting.Close()
		w.awaitFailure("ExecStartPre command " + w.dir + "/pre exited with status 7")
		if count := len(must(os.ReadFile(tries))); count > 1+int(time.Since(began)/time.Second) {
			w.Errorf("%d starts in %s", count, time.Since(began))
		}
		w.check(os.Remove(broken))
		if _, err := roundTrip(waiting, "pid"); err != nil {
			w.Fatalf("the client that waited got %v", err)
		}
	})
}

func TestFailingExecStartPostFailsTheStart(t *testing.T) {
	hostedAndNative(t, systemd, func(w *world) {
		w.declare(`systemd.Service.ExecStartPost = "/bin/false"`)
		w.expect(w.try(w.backend.firstCommand()), 1, "ExecStartPost")
		if st := w.status(); st.PID != 0 || st.State != supervisor.Stopped && st.State != supervisor.Failed {
			w.Fatalf("%+v", st)
		}
		w.expectNoProgram()
	})
}

func TestRemovedToolctlIsPacedNamedAndRecovers(t *testing.T) {
	on(t, systemd, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.useToolctl("toolctl")
		w.arm()
		w.check(os.Remove(w.toolctl))
		w.toolctl = testenv.Bin("toolctl")
		waiting := must(dial(address))
		defer waiting.Close()
		w.awaitFailure("toolctl, which is missing")
		began, runs := time.Now(), map[string]bool{}
		for range 20 {
			runs[w.systemctl("show", "-p", "InvocationID", w.status().Unit)] = true
		}
		if len(runs) > 2+int(time.Since(began)/time.Second) {
			w.Errorf("%d starts in %s", len(runs), time.Since(began))
		}
		w.useToolctl("toolctl")
		if _, err := roundTrip(waiting, "pid"); err != nil {
			w.Fatalf("the client that waited got %v", err)
		}
	})
}

func TestUnusableStateDirectoryIsPacedAndNamed(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.arm()
		// As under a read-only sandbox, the unit's process cannot create its lock.
		w.check(os.RemoveAll(w.instanceDir() + "/gate.lock"))
		w.check(os.Chmod(w.instanceDir(), 0o500))
		defer func() { w.check(os.Chmod(w.instanceDir(), 0o700)) }()
		if answer, err := tell(address, "pid"); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			w.Fatalf("the client got %q, %v; want its connection closed", answer, err)
		}
		w.awaitStatus("failed", func(st supervisor.Status) bool {
			return st.State == supervisor.Failed && strings.Contains(st.Reason, "permission denied")
		})
	})
}

func TestKeeperThatDiesEarlyShowsTheJournal(t *testing.T) {
	on(t, systemd, func(w *world) {
		w.declare(`systemd.Service.Environment = "GOMEMLIMIT=nonsense"`) // which a Go program refuses before main
		w.expect(w.try(w.backend.firstCommand()), 1, "before it was ready", "malformed GOMEMLIMIT")
	})
}

func TestDirectoriesAndCredentialsReachTheProgram(t *testing.T) {
	hostedAndNative(t, systemd, func(w *world) {
		address, name := tcp(), filepath.Base(w.root)
		w.declare(`sockets = { a = `+quote(address)+` }`, `env = { TZDIR = "/declared" }`, fmt.Sprintf(`[daemon.d.systemd.Service]
RuntimeDirectory = %q
StateDirectory = %[1]q
CacheDirectory = %[1]q
LogsDirectory = %[1]q
ConfigurationDirectory = "%[1]s.conf"
SetCredential = "token:secret"
Environment = "LOCALE_ARCHIVE_2_27=/locales TZDIR=/zones NIX_SSL_CERT_FILE=/certs"`, name))
		w.up()
		for _, kind := range []string{"RUNTIME", "STATE", "CACHE", "LOGS", "CONFIGURATION"} {
			if info, err := os.Stat(w.variable(address, kind+"_DIRECTORY")); err != nil || !info.IsDir() {
				w.Errorf("%s_DIRECTORY: %v", kind, err)
			}
		}
		for name, want := range map[string]string{"LOCALE_ARCHIVE_2_27": "/locales", "NIX_SSL_CERT_FILE": "/certs", "TZDIR": "/declared"} {
			if got := w.variable(address, name); got != want {
				w.Errorf("%s is %q, want %q", name, got, want)
			}
		}
		if token, err := os.ReadFile(w.variable(address, "CREDENTIALS_DIRECTORY") + "/token"); string(token) != "secret" {
			w.Errorf("the credential is %q, %v", token, err)
		}
	})
}

func TestSessionEnvIsReadAtEachLaunch(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		address, name := tcp(), "SESSION_"+filepath.Base(w.root)
		w.declare(`sockets = { a = `+quote(address)+` }`, `session_env = `+quote([]string{name, "OVERRIDDEN"}), `env = { OVERRIDDEN = "declared" }`)
		w.setenv(name+"=caller's", "OVERRIDDEN=caller's")
		st := w.up()
		expect := func(want string) {
			w.Helper()
			if got := []string{w.variable(address, name), w.variable(address, "OVERRIDDEN")}; !slices.Equal(got, []string{want, "declared"}) {
				w.Fatalf("the variables are %q, want %q first", got, want)
			}
		}
		expect("caller's")
		if w.backend == detached {
			return
		}
		w.setManagerVariable(name, "first $value")
		if w.status().Stale != supervisor.Fresh {
			w.Error("the value is part of the key")
		}
		w.kill(st.PID)
		w.awaitSuccessor(st.PID)
		expect("first $value")
		w.setManagerVariable(name, "second")
		w.run("restart")
		expect("second")
	})
}

func TestDropInVariableIsReportedUntilSessionEnvNamesIt(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.up()
		w.check(os.Mkdir(w.unitPath()+".d", 0o755))
		defer os.RemoveAll(w.unitPath() + ".d")
		w.check(os.WriteFile(w.unitPath()+".d/override.conf", []byte("[Service]\nEnvironment=COLOUR=red\n"), 0o644))
		w.systemctl("daemon-reload")
		if out := w.try("doctor").stdout; !strings.Contains(out, "sets COLOUR") || !strings.Contains(string(must(os.ReadFile(w.unitPath()))), "session_env") {
			w.Fatalf("doctor or the unit's header does not say where it belongs:\n%s", out)
		}
		w.declare(`sockets = { a = `+quote(address)+` }`, `session_env = "COLOUR"`)
		w.run("start")
		if out := w.try("doctor").stdout; w.variable(address, "COLOUR") != "red" || strings.Contains(out, "COLOUR") {
			w.Fatalf("COLOUR is %q, and doctor says:\n%s", w.variable(address, "COLOUR"), out)
		}
	})
}

func TestAutostartNeverStartsOnlyOnRequest(t *testing.T) {
	hostedAndNative(t, []backend{installed, agent}, func(w *world) {
		address := tcp()
		w.declare(`autostart = "never"`, `sockets = { a = `+quote(address)+` }`)
		w.expect(w.try("install"), 0, "stopped")
		if w.backend == installed {
			links := must(filepath.Glob(filepath.Dir(w.unitPath()) + "/*/" + strings.TrimSuffix(filepath.Base(w.unitPath()), "service") + "*"))
			if len(links) > 0 {
				w.Errorf("it is enabled by %q", links)
			}
		} else if plist := string(must(os.ReadFile(w.unitPath()))); strings.Contains(plist, "RunAtLoad") || strings.Contains(plist, "KeepAlive") {
			w.Errorf("it starts at login:\n%s", plist)
		}
		if _, err := dial(address); err == nil || !w.status().Installed || w.status().State != supervisor.Stopped {
			w.Fatalf("after the install: %+v, and a connect gave %v", w.status(), err)
		}
		w.run("start")
		pid := w.expectServing(address).PID
		if w.run("install"); w.expectServing(address).PID != pid {
			w.Error("a second install restarted it")
		}
		w.run("stop")
		w.run("start", "--lazy")
		w.expect(w.try("install"), 0, "listening")
		w.expectStarts(1)
	})
}

func TestSocketsInThePassthroughAreRefused(t *testing.T) {
	on(t, []backend{transient}, func(w *world) {
		for setting, why := range map[string]string{`ListenDatagram = "127.0.0.1:8125"`: "udp://", `Accept = true`: "each connection"} {
			w.declare(`sockets = { a = `+quote(tcp())+` }`, "systemd.Socket."+setting)
			w.expect(w.try("check"), 2, why)
			w.expect(w.try("start"), 2, why)
		}
	})
}

// The tests' manager is given no controller.
func TestUnenforcedLimitIsReportedByStartAndDoctor(t *testing.T) {
	on(t, everywhere, func(w *world) {
		w.declare(`limits = { cpu = 0.5 }`)
		w.expect(w.try(w.backend.firstCommand()), 0, "limits.cpu")
		w.expect(w.try("restart"), 0, "limits.cpu")
		if r := w.try("doctor"); !strings.Contains(r.stdout, "limits.cpu") {
			w.Fatal(r)
		}
	})
}

func TestStateGetsItsModesWhateverTheUmask(t *testing.T) {
	hostedAndNative(t, append([]backend{agent}, everywhere...), func(w *world) {
		address := filepath.Join(w.root, "new/dir/a.sock")
		w.declare(`sockets = { a = ` + quote(address) + `, b = ` + quote(tcp()) + ` }`)
		commands := []string{"start", "restart", "stop", "start"}
		if w.backend.installs() {
			commands = append([]string{"install"}, commands...)
		}
		for _, command := range commands {
			w.expect(capture(w.command("sh", "-c", `umask 277 && exec "$0" "$1"`, w.toolctl, command)), 0)
		}
		w.expectServing(address)
		w.check(filepath.Walk(w.state, func(path string, info os.FileInfo, err error) error {
			if err == nil && (info.Mode().IsRegular() && info.Mode().Perm() != 0o600 || info.IsDir() && info.Mode().Perm() != 0o700) {
				w.Errorf("%s has mode %s", path, info.Mode())
			}
			return nil // a temporary file may have gone
		}))
	})
}
