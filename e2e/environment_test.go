package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// list asks the witness for a list of strings.
func (w *world) list(address, line string) (all []string) {
	w.Helper()
	w.check(json.Unmarshal([]byte(w.ask(address, line)), &all))
	return all
}

// expectText runs the witness in a directory, and checks that it gets its
// arguments, a value and the directory unchanged.
func (w *world) expectText(dir string, args []string, value string) {
	w.Helper()
	program := w.link(testenv.Bin("witness"), filepath.Join(dir, "w"))
	w.write("toolctl.toml", w.witness("d", append([]string{program, "--"}, args...),
		`sockets = { a = "a.sock" }`, "dir = "+quote("./"+dir), "env = { VALUE = "+quote(value)+" }"))
	w.up()
	address := filepath.Join(w.dir, "a.sock")
	var cwd string
	w.check(json.Unmarshal([]byte(w.ask(address, "cwd")), &cwd))
	if got := w.list(address, "argv"); !slices.Equal(got, args) || cwd != filepath.Join(w.dir, dir) {
		w.Fatalf("got %q in %q, want %q in %q", got, cwd, args, dir)
	}
	if got := w.list(address, "env"); !slices.Contains(got, "VALUE="+value) {
		w.Fatalf("%q is not in %q", value, got)
	}
}

func TestSpecialCharactersArriveUnchanged(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		path := w.getenv("PATH") + ":/mnt/c/Some App (x86)/bin" + strings.Repeat(":/nowhere", 560)
		w.setenv("PATH=" + path)
		w.expectText("my tools/5%o/d$x/o'b", []string{"$$", "${HOME}", "%h", ";", "", `["x"]`, "it's", `end\`, "éß日", "a\nb"}, "9%H x% %% \nExecStart=/bin/false")
		if !slices.Contains(w.list(filepath.Join(w.dir, "a.sock"), "env"), "PATH="+path) {
			w.Fatal("PATH has changed on the way")
		}
	})
}

func TestAnyTextArrivesUnchanged(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "4", "rapid.nofailfile": "true"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			must(0, f.Value.Set(value))
		}
	}
	// JSON, which quotes them for the manifest, leaves DEL raw, and TOML refuses it so.
	text := rapid.StringOf(rapid.OneOf(rapid.RuneFrom([]rune("$%\\'\"`;#~ \t\n\r{}*=&<é\x01\x1b")), rapid.Rune().Filter(func(r rune) bool { return r != 0 && r != 0x7f })))
	hostedAndNative(t, []backend{detached, installed, job}, func(w *world) {
		rapid.Check(w.T, func(t *rapid.T) {
			dir := strings.ReplaceAll(fmt.Sprintf("d%.20s", text.Draw(t, "dir")), "/", "")
			if runtime.GOOS == "darwin" { // its disk folds case, and refuses characters that it does not know
				dir = strings.ToLower(strings.Map(func(r rune) rune { return min(r, 'é') }, dir))
			}
			w.expectText(dir, rapid.SliceOfN(text, 1, 30).Draw(t, "args"), text.Draw(t, "value"))
		})
	})
}

func TestOwnPathsMayHaveSpecialCharacters(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		const awkward = "my tools 5%o d$x o'b"
		own := w.link(testenv.Bin("toolctl"), awkward+"/toolctl")
		w.dir, w.state = filepath.Dir(own), filepath.Join(w.root, awkward)
		w.setenv("TOOLCTL_STATE_DIR=" + w.state)
		w.declare()
		if w.backend.installs() {
			w.expect(capture(w.command(own, "install")), 0)
		}
		w.expect(capture(w.command(own, "restart")), 0)
		w.await(supervisor.Ready)
	})
}

func TestDaemonInheritsNothingFromItsCaller(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare(`port = "auto"`, `pass_env = ["PASSED"]`, `env = { DECLARED = "at {port}" }`)
		w.setenv("PASSED=yes", "STRAY=no", "LANG=tlh", "INVOCATION_ID=0123", "NOTIFY_SOCKET=/nowhere")
		// It returns only if neither the substitution nor the pipe was passed on.
		w.expect(capture(w.command("sh", "-c", `umask 077; trap '' HUP TERM; cd /; x=$("$0" $1 --config "$2" 2>&1 7>&1 8</dev/null) || { echo "$x"; exit 1; }`,
			testenv.Bin("toolctl"), w.backend.firstCommand(), filepath.Join(w.dir, "toolctl.toml"))), 0)
		st := w.await(supervisor.Ready)
		address := portAddress(st.Port)
		if fds, mask, cwd := w.ask(address, "fds"), w.ask(address, "umask"), w.ask(address, "cwd"); fds != "[]" || mask != "022" || cwd != quote(w.dir) {
			w.Fatalf("descriptors %s, umask %s, directory %s", fds, mask, cwd)
		}
		var names []string
		for _, variable := range w.list(address, "env") {
			name, value, _ := strings.Cut(variable, "=")
			if !slices.Contains(strings.Fields("NOTIFY_SOCKET TOOLCTL_INSTANCE TOOLCTL_MANAGER TOOLCTL_SPAWN XPC_SERVICE_NAME INVOCATION_ID SHLVL _"), name) {
				names = append(names, name)
			}
			if slices.Contains([]string{"tlh", "0123", "/nowhere", "at {port}"}, value) {
				w.Errorf("it has %s", variable)
			}
		}
		if slices.Sort(names); strings.Join(names, " ") != "DECLARED HOME LANG LOGNAME PASSED PATH PORT PWD TOOLCTL_STATE_DIR USER XDG_RUNTIME_DIR" {
			w.Errorf("its environment has %s", names)
		}
		if session, _ := unix.Getsid(st.PID); session == must(unix.Getsid(0)) {
			w.Error("it is in the caller's session")
		}
		if runtime.GOOS == "linux" {
			const libc = 7 << 31 // 32 to 34 are its own, and its posix_spawn leaves one ignored
			var ignored uint64
			_, mask, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", st.PID)))), "SigIgn:\t")
			if must(fmt.Sscanf(mask, "%x", &ignored)); ignored&^libc != 0 {
				w.Errorf("it ignores the signals %x", ignored)
			}
		}
	})
}

func TestSecretsStayPrivate(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.write(".env", "FILED=hunter2-filed")
		w.setenv("PASSED=hunter2-passed", "STRAY=hunter2-stray")
		w.declare(`port = "auto"`, `env_file = ".env"`, `pass_env = ["PASSED"]`)
		st := w.up()
		if env := w.ask(portAddress(st.Port), "env"); strings.Count(env, "hunter2") != 2 {
			w.Fatal(env)
		}
		public := fmt.Sprint(capture(w.command("ps", "-A", "-ww", "-o", "args=")), w.run("status", "--json"), w.run("stale", "--json"), w.run("history", "d"),
			w.run("logs", "d"), w.run("render", "--target", "systemd"), w.run("render", "--target", "launchd"))
		if w.backend.name() == "systemd" {
			public += w.systemctl("show", st.Unit) + w.systemctl("cat", st.Unit)
		}
		if strings.Contains(public, "hunter2") {
			w.Fatal(public)
		}
		w.check(filepath.WalkDir(w.state, func(path string, entry fs.DirEntry, err error) error {
			if info, _ := entry.Info(); err == nil && info != nil && info.Mode()&fs.ModeSymlink == 0 && info.Mode().Perm()&0o077 != 0 && !strings.HasSuffix(path, ".plist") {
				w.Errorf("%s has the mode %s", path, info.Mode())
			}
			return nil
		}))
	})
}

func TestLinkIsRunAsItIsNamed(t *testing.T) {
	testenv.Need(t, "python3")
	on(t, everywhere, func(w *world) {
		w.expect(capture(w.command("python3", "-m", "venv", "--without-pip", ".venv")), 0)
		w.write("toolctl.toml", `[daemon.d]
command = [".venv/bin/python", "-u", "-c", "import sys, time; print('in', sys.prefix); time.sleep(600)"]
ready   = { log = "^in " }`)
		w.up()
		w.expect(w.try("logs", "d"), 0, "in "+filepath.Join(w.dir, ".venv"))
	})
}

func TestDeepStateDirectories(t *testing.T) {
	hostedAndNative(t, []backend{detached, transient, job}, func(w *world) {
		deep := filepath.Join(w.root, strings.Repeat("x", 150))
		var pids []int
		for _, last := range []string{"a", "b"} {
			w.check(os.Mkdir(filepath.Join(w.root, last), 0o700))
			w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness"), "-dir", filepath.Join(w.root, last)}))
			w.setenv("TOOLCTL_STATE_DIR=" + deep + last)
			pids = append(pids, w.up().PID)
		}
		for i, last := range []string{"a", "b"} {
			w.state = deep + last
			w.setenv("TOOLCTL_STATE_DIR=" + w.state)
			var record struct{ Control string }
			w.check(json.Unmarshal(must(os.ReadFile(filepath.Join(w.instanceDir(), "record.json"))), &record))
			if st := w.status(); st.PID != pids[i] || pids[0] == pids[1] {
				w.Errorf("%v, and %+v", pids, st)
			}
			w.run("stop")
			if _, err := os.Stat(filepath.Dir(record.Control)); err == nil {
				w.Errorf("a stop has left %s", filepath.Dir(record.Control))
			}
		}
	})
}

func TestAnyEnvironmentFindsTheOneDaemon(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.up()
		base, elsewhere := w.env, filepath.Join(w.root, "run")
		bare := append([]string{"TOOLCTL_STATE_DIR=" + w.state}, testenv.Patience...)
		if w.backend.name() == "launchd" { // these lead to the stand-in
			bare = append(bare, "HOME="+w.getenv("HOME"), "PATH="+w.getenv("PATH"), "TOOLCTL_BACKEND=launchd")
		} else if runtime.GOOS == "darwin" { // where launchd is always there
			bare = append(bare, "TOOLCTL_BACKEND=detached")
		}
		for _, env := range [][]string{
			bare,
			append(slices.Clone(base), "DBUS_SESSION_BUS_ADDRESS=unix:path=/nowhere", "TMPDIR="+elsewhere),
			append(slices.Clone(base), "XDG_RUNTIME_DIR=/run"), // another user's, as after su
			append(slices.Clone(base), "XDG_RUNTIME_DIR="+elsewhere, "DBUS_SESSION_BUS_ADDRESS=autolaunch:"),
		} {
			w.env = env
			starts := len(w.journal("start"))
			w.run("start")
			w.expectStarts(starts)
			w.run("restart")
			w.expectStarts(starts + 1)
			if st := w.expectServing(address); string(st.Backend) != w.backend.name() {
				w.Fatalf("with %q: %+v", env, st)
			}
			w.run("stop")
			w.env = base
			w.expectNothingLeft(address)
			w.run("start")
		}
		if w.env = base; len(must(os.ReadDir(elsewhere))) > 0 {
			w.Fatal("something was created in the runtime directory")
		}
	})
}

func TestInstalledDaemonInADeepStateDirectory(t *testing.T) {
	hostedAndNative(t, []backend{installed, agent}, func(w *world) {
		w.state = filepath.Join(w.root, strings.Repeat("x", 150))
		w.setenv("TOOLCTL_STATE_DIR=" + w.state)
		w.declare()
		pid := w.up().PID
		w.setenv("TOOLCTL_STATE_DIR=") // the unit knows it
		defer w.setenv("TOOLCTL_STATE_DIR=" + w.state)
		if st := w.status(); st.PID != pid {
			w.Fatalf("%+v", st)
		}
	})
}

func TestServiceWithoutAManagerIsWarnedOnce(t *testing.T) {
	if runtime.GOOS != "linux" {
		testenv.NeedSystemd(t)
	}
	on(t, []backend{detached}, func(w *world) {
		w.declare()
		w.setenv("INVOCATION_ID=0123")
		if r := w.run("start"); strings.Count(r.stderr, "ends when that service does") != 1 || w.run("start").stderr != "" {
			w.Fatal(r)
		}
		w.run("stop")
		w.expect(w.try("start", "--backend", "systemd"), 1, "is not available")
	})
}

func TestUnrelatedProcessInARecordIsNotSignalled(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		w.declare()
		unrelated := w.command("sleep", "600")
		unrelated.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		w.check(unrelated.Start())
		defer func() { _, _ = unrelated.Process.Kill(), unrelated.Wait() }()
		id := w.identify(unrelated.Process.Pid)
		reused, elsewhere := id, id
		reused.Start--
		elsewhere.Boot, elsewhere.Host = "another boot", "another host"

		records := []string{"", "garbage", `{"holder":{"pid":-1},"state":"ready"}`}
		for _, forged := range []proc.ID{reused, elsewhere, id} {
			group := proc.Group{Leader: forged, Session: true}
			records = append(records, string(must(json.Marshal(instance.Record{Holder: forged, Session: group, Program: group, Hosted: true, State: instance.Ready}))))
		}
		w.up()
		for _, record := range records {
			w.run("stop")
			for _, verb := range []string{"stop", "start"} {
				w.check(os.WriteFile(filepath.Join(w.instanceDir(), "record.json"), []byte(record), 0o600))
				if st := w.status(); st.PID != 0 {
					w.Fatalf("%s: %+v", record, st)
				}
				if w.run(verb); !id.Alive() {
					w.Fatalf("%s has ended an unrelated process, given %s", verb, record)
				}
			}
		}
	})
}
