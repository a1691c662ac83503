package registry

import (
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
)

func TestTable(t *testing.T) {
	ssh := systemd.Login{EndsManager: true, Remote: true}
	for name, c := range map[string]struct {
		situation
		want  string
		warns bool
	}{
		"a desktop":                     {situation{native: "systemd", answers: true}, "systemd", false},
		"inside a service":              {situation{native: "systemd", answers: true, inService: true}, "systemd", false},
		"a CI runner":                   {situation{native: "systemd", inService: true}, "detached", true},
		"a container":                   {situation{native: "systemd"}, "detached", false},
		"a dev container":               {situation{native: "systemd", answers: true, outOfReach: true}, "detached", false},
		"a sandbox inside a service":    {situation{native: "systemd", answers: true, outOfReach: true, inService: true}, "detached", true},
		"ssh without linger":            {situation{native: "systemd", answers: true, login: ssh}, "detached", false},
		"a service, ssh without linger": {situation{native: "systemd", answers: true, login: ssh, inService: true}, "systemd", false},
		"a console without linger":      {situation{native: "systemd", answers: true, login: systemd.Login{EndsManager: true}}, "systemd", false},
		"ssh that kills processes":      {situation{native: "systemd", answers: true, login: systemd.Login{EndsManager: true, Remote: true, KillsProcesses: true}}, "systemd", false},
		"a Mac":                         {situation{native: "launchd", answers: true}, "launchd", false},
		"a Mac's protected folder":      {situation{native: "launchd", answers: true, outOfReach: true}, "detached", false},
		"a Mac without a domain":        {situation{native: "launchd"}, "detached", false},
	} {
		if got := decide(c.situation); got.Name != c.want || got.Why == "" || (got.Warning != "") != c.warns {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestBackendThatIsAskedForIsNotSwappedForAnother(t *testing.T) {
	t.Setenv("XDG_RUNTIME_DIR", t.TempDir())
	t.Setenv("DBUS_SESSION_BUS_ADDRESS", "")
	for _, name := range []string{"systemd", "upstart"} {
		t.Setenv("TOOLCTL_BACKEND", name)
		if got, err := new(Connections).Choose(t.Context(), ""); err == nil {
			t.Errorf("%s: got %+v", name, got)
		}
	}
	if got, err := new(Connections).Choose(t.Context(), "detached"); err != nil || got.Name != "detached" {
		t.Errorf("the argument does not override the variable: %+v, %v", got, err)
	}
}

func TestLogoutWarning(t *testing.T) {
	for name, ends := range map[string]systemd.Login{"systemd": {EndsManager: true}, "detached": {KillsProcesses: true}} {
		other := systemd.Login{EndsManager: !ends.EndsManager, KillsProcesses: !ends.KillsProcesses}
		if got := logoutWarning(name, ends); !strings.Contains(got, "loginctl enable-linger") || logoutWarning(name, other) != "" {
			t.Errorf("%s: got %q, and %q in a login that leaves it running", name, got, logoutWarning(name, other))
		}
	}
}
