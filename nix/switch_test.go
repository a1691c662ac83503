package nix

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
)

func TestSwitchUnderSystemd(t *testing.T) {
	m := newMachine(t)
	m.useSystemd()
	testSwitches(m, "systemd")
}

func TestSwitchUnderLaunchd(t *testing.T) {
	t.Parallel()
	if launchdtest.Real() {
		t.Skip("needs the launchd stand-in")
	}
	m := newMachine(t)
	env := launchdtest.Start(t, testenv.Bin("launchctl"), m.home)
	m.env = append(m.env, env...)
	// Of the PATH that the module sets, this is the part within the test's reach.
	m.check(os.MkdirAll(m.home+"/.nix-profile/bin", 0o700))
	m.check(os.Symlink(launchdtest.Program(env), m.home+"/.nix-profile/bin/launchctl"))
	testSwitches(m, "launchd")
}

// switcher activates one generation after another.
type switcher struct {
	*machine
	backend, current string
}

// daemon declares a greeter that listens at ~/SOCKET.
func (s *switcher) daemon(name, pkg, socket, more string) string {
	var env strings.Builder
	for _, variable := range s.Env() { // launchd has no set-environment here
		name, value, _ := strings.Cut(variable, "=")
		fmt.Fprintf(&env, "%s = %s;", name, quote(value))
	}
	return fmt.Sprintf(`%s = { command = [ "${builtins.storePath %s}/bin/greeter" ]; sockets.main = "~/%s"; launchd.EnvironmentVariables = {%s}; %s };`,
		name, pkg, socket, &env, more)
}

func (s *switcher) build(daemons string) string {
	s.t.Helper()
	return s.must(s.generation(s.backend == "launchd", daemons))
}

// activate switches with the given variables set, and returns what was printed.
func (s *switcher) activate(next string, variables ...string) string {
	s.t.Helper()
	args := append(variables, "old="+s.current, "new="+next, "bash", "-c", `bash "$new/activate" 2>&1`)
	out := s.must(s.try("env", args...))
	s.t.Logf("switch:\n%s", out)
	if !slices.Contains(variables, "DRY_RUN=1") {
		s.current = next
	}
	return out
}

func (s *switcher) cleanlyTo(daemons string, variables ...string) {
	s.t.Helper()
	if out := s.activate(s.build(daemons), variables...); strings.Contains(out, "warning: toolctl") || strings.Contains(out, "failed to start") {
		s.t.Fatal("the switch complained")
	}
}

func (s *switcher) wantPID(name string, want int) {
	s.t.Helper()
	if got := s.ask("status", name); got.PID != want {
		s.t.Fatalf("%s is %+v, want the pid %d", name, got, want)
	}
}

// during calls a socket without pause while f runs, and returns the answers.
func (s *switcher) during(socket string, f func()) map[string]int {
	answers := map[string]int{}
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for last := false; !last; {
			select {
			case <-stop:
				last = true
			default:
			}
			answer, err := greet(socket)
			if err != nil {
				answer = err.Error()
			}
			answers[answer]++
		}
	}()
	defer func() { close(stop); <-stopped }()
	f()
	return answers
}

func testSwitches(m *machine, backend string) {
	t, s := m.t, &switcher{machine: m, backend: backend}
	api, kept, moved := m.home+"/api.sock", m.home+"/kept.sock", m.home+"/moved.sock"
	const keptSettings = `autostart = "login"; on_stale = "report";`
	both := func(pkg string) string {
		return s.daemon("api", pkg, "api.sock", "") + s.daemon("kept", pkg, "kept.sock", keptSettings)
	}
	mine := m.home + "/.config/toolctl/toolctl.toml"

	if backend == "systemd" {
		t.Log("a daemon that toolctl has installed must be uninstalled first")
		m.write(m.home+"/.config/toolctl/conf.d/old.toml", "[daemon.kept]\ncommand = 'sleep 60'\n")
		m.env = append(m.env, "XDG_RUNTIME_DIR="+os.Getenv("XDG_RUNTIME_DIR"))
		m.toolctl("install", "kept")
		m.check(os.Remove(m.home + "/.config/toolctl/conf.d/old.toml"))
		next := s.build(`kept.command = "sleep 60";`)
		if out, err := m.try("env", "old=", "new="+next, "bash", next+"/activate"); err == nil || !strings.Contains(out, `run "toolctl uninstall kept"`) {
			t.Fatalf("the switch gave %v: %s", err, out)
		}
		m.toolctl("uninstall", "kept")
		m.env = m.env[:len(m.env)-1]
		m.systemctl("set-environment", "LOCALE_ARCHIVE_2_27=/locales")
		t.Cleanup(func() { m.systemctl("unset-environment", "LOCALE_ARCHIVE_2_27") })
	}

	t.Log("new daemons listen or start, beside a hand-written manifest with a mistake")
	m.write(mine, "[daemon.mine]\ncomand = 'sleep 60'\n")
	m.other = `services.toolctl.groups.default = [ "kept" ];`
	s.cleanlyTo(both(m.greeter(release{words: "1.0", greeting: "hello"})))
	keptPID := m.ready("kept").PID
	if got := m.ask("status", "api"); got.State != "listening" || !got.Installed || got.Backend != backend {
		t.Fatalf("api is %+v, want it installed and listening", got)
	}
	if backend == "systemd" && !strings.Contains(m.read(fmt.Sprintf("/proc/%d/environ", keptPID)), "LOCALE_ARCHIVE_2_27=/locales") {
		t.Error("kept lacks the manager's locale archive")
	}
	m.wantGreeting(api, "hello")
	apiPID := m.ready("api").PID

	t.Log("a rebuild to the same bytes restarts nothing, nor does a new toolctl")
	m.write(m.nixpkgs+"/toolctl", m.read(testenv.Bin("toolctl"))+"new")
	rebuilt := m.greeter(release{salt: "again", words: "1.0", greeting: "hello"})
	if backend == "systemd" { // there a unit's text changes too
		s.cleanlyTo(s.daemon("api", rebuilt, "api.sock", `description = "New";`) + s.daemon("kept", rebuilt, "kept.sock", keptSettings))
	} else {
		s.cleanlyTo(both(rebuilt))
	}
	s.wantPID("api", apiPID)
	s.wantPID("kept", keptPID)

	t.Log("a dry run changes nothing")
	s.cleanlyTo(`kept.enable = false;`, "DRY_RUN=1")
	s.wantPID("api", apiPID)

	t.Log("a changed program is restarted where the policy allows, and no connection is refused")
	changed := m.greeter(release{words: "2.0", greeting: "howdy"})
	next := s.build(both(changed))
	answers := s.during(api, func() { s.activate(next) })
	if len(answers) != 2 || answers["hello"] == 0 || answers["howdy"] == 0 {
		t.Fatalf("the answers during the switch were %v", answers)
	}
	if got := m.ready("api"); got.PID == apiPID || got.Stale != "fresh" {
		t.Fatalf("api is %+v, want it fresh and its pid not %d", got, apiPID)
	}
	m.Profile(next)
	m.GC() // of the generation that kept was started from
	s.wantPID("kept", keptPID)
	m.wantGreeting(kept, "hello")

	t.Log("a daemon that cannot launch is left running, and holds up neither the switch nor the others")
	apiPID = m.ready("api").PID
	out := s.activate(s.build(s.daemon("api", changed, "api.sock", `dir = "~/absent";`) + s.daemon("kept", changed, "kept.sock", `autostart = "login";`)))
	if !strings.Contains(out, "warning: toolctl") {
		t.Error("the switch gave no warning")
	}
	s.wantPID("api", apiPID)
	m.wantGreeting(kept, "howdy")

	t.Log("a changed socket moves whatever the policy, and a removed daemon ends")
	s.cleanlyTo(s.daemon("kept", changed, "moved.sock", keptSettings), "KEEP_STOPPED=1")
	m.ready("kept")
	m.wantGreeting(moved, "howdy")
	for _, socket := range []string{api, kept} {
		if _, err := greet(socket); err == nil {
			t.Errorf("%s still answers", socket)
		}
	}

	t.Log("a socket that the manager has moved is known for the daemon's own")
	s.cleanlyTo(s.daemon("kept", changed, "kept.sock", ""))
	m.toolctl("start", "kept")
	keptPID = m.ready("kept").PID
	m.wantGreeting(kept, "howdy")

	t.Log("the module is disabled")
	m.write(mine, "[daemon.mine]\ncommand = 'sleep 60'\n")
	s.activate(m.must(m.homeManager([]string{"nix-build", "--no-out-link"}, backend == "launchd", "generation", "{ enable = false; }")))
	if roots, _ := filepath.Glob(m.home + "/.local/state/toolctl/*/roots/*/*"); roots != nil {
		t.Errorf("roots are left: %q", roots)
	}
	for _, pid := range []int{apiPID, keptPID} {
		if syscall.Kill(pid, 0) == nil {
			t.Errorf("process %d still runs", pid)
		}
	}
	if got := m.ask("status", "mine"); got.State != "stopped" {
		t.Errorf("the hand-written daemon is %s", got.State)
	}
}
