package booted

import (
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/supervisor"
)

const (
	console = "sudo runuser --login guest --command"
	ssh     = "sudo ssh guest@localhost"
	sleeper = `command = ["sleep", "600"]`
)

// setUpGuest configures logind, and ends all that guest runs after the test.
func setUpGuest(t *testing.T, linger, kill bool) {
	t.Helper()
	shell(t, `printf '[Login]\nKillUserProcesses=%t\n' | sudo tee /etc/systemd/logind.conf.d/kill.conf
		sudo systemctl reset-failed systemd-logind; sudo systemctl restart systemd-logind`, kill)
	if linger {
		shell(t, "sudo loginctl enable-linger guest")
	}
	t.Cleanup(func() {
		shell(t, "sudo loginctl disable-linger guest; sudo systemctl stop user-$(id -u guest).slice")
		await(t, "0", "pgrep --count --uid guest")
		await(t, "", "loginctl list-users --no-legend | grep guest")
	})
}

func TestDaemonSurvivesLogoutOrTheStartWarns(t *testing.T) {
	for name, c := range map[string]struct {
		login, flags string
		linger, kill bool
		backend      string
		survives     bool
	}{
		"console":                  {login: console, backend: "systemd"},
		"console linger":           {login: console, linger: true, backend: "systemd", survives: true},
		"console detached":         {login: console, flags: "--backend detached", backend: "detached", survives: true},
		"ssh":                      {login: ssh, backend: "detached", survives: true},
		"ssh kill":                 {login: ssh, kill: true, backend: "systemd"},
		"ssh linger kill":          {login: ssh, linger: true, kill: true, backend: "systemd", survives: true},
		"ssh linger kill detached": {login: ssh, flags: "--backend detached", linger: true, kill: true, backend: "detached"},
	} {
		t.Run(name, func(t *testing.T) {
			setUpGuest(t, c.linger, c.kill)
			toolctl := project(t, sleeper)
			out := shell(t, "%s '%s %s; %s --json'", c.login, toolctl("start"), c.flags, toolctl("status"))
			st := statusIn(t, out)
			if warned := strings.Contains(out, "loginctl enable-linger"); warned == c.survives || string(st.Backend) != c.backend || st.State != supervisor.Ready {
				t.Fatalf("want %s, and a warning unless it survives:\n%s", c.backend, out)
			}
			if !c.survives {
				await(t, "", "ps -o comm= -p %d", st.PID)
				return
			}
			await(t, "", "loginctl show-user guest -p State --value | grep -E 'active|online|opening'")
			if after := statusIn(t, shell(t, "%s '%s --json'", c.login, toolctl("status"))); after.PID != st.PID {
				t.Errorf("after a logout: %+v", after)
			}
		})
	}
}

func TestLingeringManagerStartsWhatAutostartSays(t *testing.T) {
	setUpGuest(t, true, false)
	for autostart, want := range map[string]supervisor.State{"login": supervisor.Ready, "never": supervisor.Stopped} {
		toolctl := project(t, sleeper, `autostart = "`+autostart+`"`)
		if out := shell(t, "%s '%s; %s'", ssh, toolctl("install"), toolctl("start")); strings.Contains(out, "linger") {
			t.Errorf("a needless warning:\n%s", out)
		}
		// This is what a reboot does. The start is over once default.target is reached.
		shell(t, "sudo systemctl restart user@$(id -u guest).service")
		if st := statusIn(t, shell(t, "%s 'systemctl --user start default.target; %s --json || true'", ssh, toolctl("status"))); st.State != want {
			t.Errorf("with autostart %s: %+v", autostart, st)
		}
		shell(t, "%s '%s'", ssh, toolctl("uninstall"))
	}
}
