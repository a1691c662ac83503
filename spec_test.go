package toolctl_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
)

func TestValidateNamesTheSetting(t *testing.T) {
	type spec = toolctl.Spec
	one := map[string]toolctl.Address{"a": "8080"}
	for key, spoil := range map[string]func(*spec){
		"":        func(*spec) {},
		"name":    func(s *spec) { s.Name = "../x" },
		"command": func(s *spec) { s.Command = []string{"serve", "{port}"} },
		"version": func(s *spec) { s.Version = "1.\xff" },
		"dir":     func(s *spec) { s.Dir = "relative" },
		"env.A":   func(s *spec) { s.Env = map[string]string{"A": "secret\x00"} },
		"port":    func(s *spec) { s.Port = toolctl.Port{Min: 9, Max: 8} },
		"sockets.a": func(s *spec) {
			s.Sockets = map[string]toolctl.Address{"a": toolctl.Address("/" + strings.Repeat("x", 120))}
		},
		"sockets.b":  func(s *spec) { s.Sockets = map[string]toolctl.Address{"a": "8080", "b": "localhost:8080"} },
		"activation": func(s *spec) { s.Sockets, s.Activation = one, toolctl.ActivationProxy },
		"ready":      func(s *spec) { s.Ready = toolctl.Probe{Kind: toolctl.ProbeLog, Target: "("} },
		"health": func(s *spec) {
			s.Health.Probe = toolctl.Probe{Kind: toolctl.ProbeCommand, Command: []string{"ping", "{port}"}}
		},
		"idle":     func(s *spec) { s.Sockets, s.Idle = one, time.Minute },
		"on_stale": func(s *spec) { s.OnStale = toolctl.StaleWhenIdle },
		"needs":    func(s *spec) { s.Needs = []toolctl.Need{{Name: s.Name}} },
	} {
		s := spec{App: "app", Name: "d", Command: []string{"serve"}}
		spoil(&s)
		err := s.Validate()
		refusal, _ := errors.AsType[*toolctl.SpecError](err)
		if key == "" && err != nil || key != "" && (refusal == nil || refusal.Key != key || strings.Contains(err.Error(), "secret")) {
			t.Errorf("%q: %v", key, err)
		}
	}
}

// A relative directory would name an instance that never exists.
func TestNeededProjectIsAbsolute(t *testing.T) {
	s := toolctl.Spec{App: "app", Name: "d", Command: []string{"serve"}, Needs: []toolctl.Need{{Name: "db", Project: "shop"}}}
	if refusal, _ := errors.AsType[*toolctl.SpecError](s.Validate()); refusal == nil || refusal.Key != "needs" {
		t.Errorf("got %v", refusal)
	}
}

// The ID names directories and installed units, so it may never change.
func TestID(t *testing.T) {
	for project, want := range map[string]string{"": "web", "/src/My App!": "web-my-app-45f35bfe", "/src/日本": "web-dir-20713340"} {
		if got := (toolctl.Spec{Name: "web", Project: project}).ID(); got != want {
			t.Errorf("%q: got %s, want %s", project, got, want)
		}
	}
}

func TestBarePortIsLoopback(t *testing.T) {
	for address, want := range map[toolctl.Address]string{"80": "127.0.0.1:80", "localhost:80": "127.0.0.1:80", "[::1]:80": "[::1]:80", "/a.sock": "/a.sock"} {
		if got := address.String(); got != want {
			t.Errorf("%s is %s", string(address), got)
		}
	}
}

func TestUDPAddress(t *testing.T) {
	for _, address := range []toolctl.Address{"udp://53", "udp://localhost:53", "udp://127.0.0.1:53"} {
		if got := address.Network() + " " + address.String() + " " + address.Canonical(); got != "udp 127.0.0.1:53 udp://127.0.0.1:53" {
			t.Errorf("%s gives %s", string(address), got)
		}
	}
	for key, change := range map[string]func(*toolctl.Spec){
		"":           func(s *toolctl.Spec) { s.Sockets["b"] = "53" },
		"sockets.b":  func(s *toolctl.Spec) { s.Sockets["b"] = "udp://localhost:53" },
		"activation": func(s *toolctl.Spec) { s.Activation, s.Port = toolctl.ActivationProxy, toolctl.Port{Min: 53, Max: 53} },
		"ready":      func(s *toolctl.Spec) { s.Ready = toolctl.Probe{Kind: toolctl.ProbeHTTP, Target: "/"} },
	} {
		s := toolctl.Spec{App: "app", Name: "d", Command: []string{"serve"}, Sockets: map[string]toolctl.Address{"a": "udp://53"}}
		change(&s)
		err := s.Validate()
		if refusal, _ := errors.AsType[*toolctl.SpecError](err); key == "" && err != nil || key != "" && (refusal == nil || refusal.Key != key) {
			t.Errorf("%q: %v", key, err)
		}
	}
}
