package toolctl

import (
	"strings"
	"testing"
)

func TestValidateRefusesWhatCannotOverlap(t *testing.T) {
	auto := Port{Min: 20000, Max: 20001}
	command := func(words ...string) Probe { return Probe{Kind: ProbeCommand, Command: words} }
	for _, c := range []struct {
		spec Spec
		why  string
	}{
		{Spec{}, ""},
		{Spec{Port: auto, Ready: command("sh", "-c", "curl localhost:$PORT")}, ""},
		{Spec{Port: auto, Ready: command("curl", "localhost:{port}")}, ""},
		{Spec{Sockets: map[string]Address{"http": "127.0.0.1:8080"}, Ready: Probe{Kind: ProbeHTTP, Target: "/"}}, ""},
		{Spec{Native: true}, "native"},
		{Spec{Port: Port{Min: 8080, Max: 8080}}, "fixed port"},
		{Spec{Ready: Probe{Kind: ProbeSocket, Target: "/run/d.sock"}}, "ready.socket"},
		{Spec{Ready: command("test", "-f", "up")}, "ready.command"},
		{Spec{Port: auto, Ready: command("curl", "localhost:8080")}, "ready.command"},
	} {
		s := c.spec
		s.App, s.Name, s.Command = "app", "d", []string{"server"}
		if err := s.Validate(); err != nil {
			t.Errorf("%+v without overlap: %v", c.spec, err)
		}
		s.Overlap = true
		if err := s.Validate(); (err == nil) != (c.why == "") || err != nil && !strings.Contains(err.Error(), c.why) {
			t.Errorf("%+v: %v, want %q", c.spec, err, c.why)
		}
	}
}
