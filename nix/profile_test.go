package nix

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestProfileDetached(t *testing.T) {
	t.Parallel()
	testProfile(newMachine(t), "detached")
}

func TestProfileUnderSystemd(t *testing.T) {
	m := newMachine(t)
	m.useSystemd()
	testProfile(m, "systemd")
}

// testProfile upgrades a program that two daemons reach through a profile link.
func testProfile(m *machine, backend string) {
	t := m.t
	m.env = append(m.env, "TOOLCTL_BACKEND="+backend)
	first := m.greeter(release{words: "1.0", greeting: "hello"})
	closure, profile := m.Closure(first), m.Profile(first)
	var manifest string
	for _, key := range []string{"closure", "entry"} {
		manifest += fmt.Sprintf("[daemon.%s]\ncommand = [%q]\nsockets.main = '~/%[1]s.sock'\nkey = %[1]q\n", key, profile+"/bin/greeter")
	}
	m.write(m.home+"/.config/toolctl/toolctl.toml", manifest)
	t.Cleanup(func() { m.toolctl("stop") })
	m.toolctl("start")
	started := m.ask("status", "closure")
	if started.Backend != backend {
		t.Fatalf("it runs on %s", started.Backend)
	}

	for _, step := range []struct {
		what           string
		release        release
		closure, entry string // a reason, or none if fresh
	}{
		{"the same bytes under a new version", release{salt: "again", words: "1.1", greeting: "hello"}, "", ""},
		{"new docs", release{words: "1.0", greeting: "hello", docs: "more"}, "greeter", ""},
		{"a changed dependency", release{words: "2.0", greeting: "howdy"}, "words changed from 1.0 to 2.0", "words changed from 1.0 to 2.0"},
	} {
		m.Profile(m.greeter(step.release))
		for name, want := range map[string]string{"closure": step.closure, "entry": step.entry} {
			got := m.ask("stale", name)
			if want == "" && got.Stale != "fresh" || want != "" && (got.Stale != "stale" || !strings.Contains(strings.Join(got.Reasons, "\n"), want)) {
				t.Errorf("after %s, %s is %s for %q; want the reason %q", step.what, name, got.Stale, got.Reasons, want)
			}
		}
	}

	m.GC()
	for _, path := range closure {
		if _, err := os.Stat(path); err != nil {
			t.Errorf("the collector took from a running daemon: %v", err)
		}
	}
	m.wantGreeting(m.home+"/closure.sock", "hello")
	if got := m.ask("status", "closure"); got.PID != started.PID {
		t.Errorf("its pid went from %d to %d", started.PID, got.PID)
	}

	m.toolctl("restart", "--if-stale")
	m.GC()
	m.wantGreeting(m.home+"/closure.sock", "howdy")
	m.wantGreeting(m.home+"/entry.sock", "howdy")
	if _, err := os.Stat(first); err == nil {
		t.Error("the old program is still protected after the restart")
	}
}
