package booted

import (
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// installSystem returns the service's name, and a function that gives its status.
func installSystem(t *testing.T, keys ...string) (unit string, status func() supervisor.Status) {
	t.Helper()
	toolctl := project(t, keys...)
	shell(t, "sudo %s --system --user guest", toolctl("install"))
	t.Cleanup(func() {
		if left := shell(t, "sudo %s --system >/dev/null; find /etc/systemd -name 'toolctl-*'", toolctl("uninstall")); left != "" {
			t.Errorf("the uninstall left %s", left)
		}
	})
	return shell(t, "cd /etc/systemd/system; echo toolctl-*.service"), func() supervisor.Status {
		return statusIn(t, shell(t, "sudo -Hu guest %s --json || true", toolctl("status")))
	}
}

func TestSystemServiceRunsInASandboxAndRestarts(t *testing.T) {
	unit, status := installSystem(t, `command = 'test -w "$STATE_DIRECTORY" && ! test -w "$HOME" && echo sandboxed && exec sleep 600'`,
		`ready = { log = "sandboxed" }`, `systemd.Service = { ProtectSystem = "strict", ProtectHome = "read-only", StateDirectory = "d" }`)
	st := status()
	if st.State != supervisor.Ready || shell(t, "ps -o user= -p %d", st.PID) != "guest" || shell(t, "systemctl is-enabled %s", unit) != "enabled" {
		t.Fatalf("after the install: %+v", st)
	}
	shell(t, "sudo systemctl restart %s", unit)
	if after := status(); after.State != supervisor.Ready || after.PID == st.PID {
		t.Errorf("after a restart: %+v", after)
	}
}

func TestSystemSocketBindsAnAddressThatIsNotAssignedYet(t *testing.T) {
	unit, status := installSystem(t, sleeper, `sockets = { a = "192.0.2.1:80" }`)
	if got := shell(t, "systemctl is-active %s.a.socket", strings.TrimSuffix(unit, ".service")); got != "active" {
		t.Errorf("the socket is %s", got)
	}
	if shell(t, "sudo systemctl start %s", unit); status().State != supervisor.Ready {
		t.Errorf("after a start: %+v", status())
	}
}

func TestUserDaemonRunsUnderProtectHome(t *testing.T) {
	version, _ := strconv.Atoi(shell(t, "systemctl --version | awk '{ print $2; exit }'"))
	for _, verb := range []string{"start", "install"} {
		toolctl := project(t, `command = 'test -w "$HOME" && echo home is writable || echo home is read-only; exec sleep 600'`,
			`ready = { log = "home is" }`, `systemd.Service.ProtectHome = "read-only"`)
		out := shell(t, "%s; %s; %s; %s", toolctl(verb), toolctl("logs"), toolctl("stop"), toolctl("uninstall"))
		// Earlier versions ignore a sandbox in a user unit.
		if version >= 254 && !strings.Contains(out, "home is read-only") {
			t.Errorf("%s:\n%s", verb, out)
		}
	}
}

func TestStartSucceedsAcrossAReexecOfTheManager(t *testing.T) {
	toolctl := project(t, `command = "systemctl --user daemon-reexec && echo upgraded && exec sleep 600"`, `ready = { log = "upgraded" }`)
	defer shell(t, "%s", toolctl("stop"))
	if st := statusIn(t, shell(t, "%s; %s --json", toolctl("start"), toolctl("status"))); st.State != supervisor.Ready || st.Backend != "systemd" || st.Restarts != 0 {
		t.Errorf("after the start: %+v", st)
	}
}
