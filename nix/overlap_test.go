package nix

import (
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/nixtest"
)

func TestSwitchOverlaps(t *testing.T) {
	m := newMachine(t)
	m.useSystemd()
	s := &switcher{machine: m, backend: "systemd"}
	defer func() { s.activate(s.build("")) }()
	const settings = `autostart = "login"; overlap = true;`
	socket := s.home + "/web.sock"
	hello, howdy := s.greeter(release{words: "1.0", greeting: "hello"}), s.greeter(release{words: "2.0", greeting: "howdy"})
	s.cleanlyTo(s.daemon("web", hello, "web.sock", settings))
	pid := s.ready("web").PID

	t.Log("with overlap, a broken build leaves the old program serving, and a good one takes over")
	broken := s.Build(nixtest.Package{Name: "greeter-1.0", Files: map[string]string{"bin/greeter": "#!/bin/sh\necho a bad build\nexit 3\n"}})
	bad, good := s.build(s.daemon("web", broken, "web.sock", settings)), s.build(s.daemon("web", howdy, "web.sock", settings))
	var out string
	answers := s.during(socket, func() { out = s.activate(bad) })
	if s.wantPID("web", pid); len(answers) != 1 || !strings.Contains(out, "the upgrade failed") || !strings.Contains(out, "a bad build") {
		t.Fatalf("the answers during the switch were %v", answers)
	}
	answers = s.during(socket, func() { out = s.activate(good) })
	if len(answers) != 2 || answers["hello"] == 0 || answers["howdy"] == 0 || strings.Contains(out, "cannot overlap") {
		t.Fatalf("the answers during the switch were %v", answers)
	}

	t.Log("a moved socket cannot overlap, and the switch says so")
	if out := s.activate(s.build(s.daemon("web", howdy, "moved.sock", settings))); !strings.Contains(out, "cannot overlap") {
		t.Error("the switch gave no warning")
	}
	s.wantGreeting(s.home+"/moved.sock", "howdy")
}
