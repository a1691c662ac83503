package systemd

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// TestSystemdHost runs itself again in each setting, where it prints what it finds.
func TestSystemdHost(t *testing.T) {
	if dir := os.Getenv("PROBE_DIR"); dir != "" {
		m, err := Connect(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		defer m.Close()
		fmt.Printf("service=%v unit=%v usr=%v dir=%v\n", InService(), InUnit("probe.service"), m.Reaches("/usr/bin/env"), m.Reaches("/usr", dir+"/file"))
		return
	}
	testenv.NeedSystemd(t)
	dir := t.TempDir()
	for want, wrapper := range map[string][]string{
		"service=true unit=true usr=true dir=true":   {"systemd-run", "--user", "--pipe", "--same-dir", "--unit=probe", "--collect", "env", "-u", "INVOCATION_ID"},
		"service=false unit=false usr=true dir=true": {"env", "-u", "INVOCATION_ID"},
		"service=true unit=false usr=true dir=true":  {"env", "INVOCATION_ID=1"},
		"usr=true dir=false":                         {"unshare", "-cm", "--keep-caps", "sh", "-c", `mount -t tmpfs none "$0" && exec "$@"`, dir},
		"usr=false dir=false":                        {"unshare", "-cpf"},
	} {
		t.Run(want, func(t *testing.T) {
			if wrapper[0] == "unshare" && exec.Command("unshare", "-cm", "true").Run() != nil {
				testenv.Skip(t, "user namespaces are not permitted")
			}
			args := append(wrapper[1:], "env", "PROBE_DIR="+dir, "TESTENV_BIN="+testenv.Bin(""), os.Args[0], "-test.run=^TestSystemdHost$")
			cmd := exec.Command(wrapper[0], args...)
			if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), want) {
				t.Errorf("%v\n%s", err, out)
			}
		})
	}
}

func TestSSHLoginEndsTheManager(t *testing.T) {
	testenv.NeedSystemd(t) // whose user does not linger
	t.Setenv("SSH_CONNECTION", "::1 50000 ::1 22")
	if got := CurrentLogin(t.Context()); got != (Login{EndsManager: true, Remote: true}) {
		t.Errorf("got %+v", got)
	}
}

func TestWhoseProcessesLogindKills(t *testing.T) {
	for _, c := range []struct {
		kill           bool
		only, excluded []string
		user           string
		want           bool
	}{
		{false, nil, nil, "me", false},
		{true, nil, nil, "me", true},
		{true, nil, nil, "root", false},
		{true, nil, []string{"me"}, "me", false},
		{true, nil, []string{"me"}, "root", true},
		{true, []string{"you"}, nil, "me", false},
		{false, []string{"me"}, nil, "me", true},
	} {
		manager := bus.Properties{"KillUserProcesses": c.kill, "KillOnlyUsers": c.only, "KillExcludeUsers": c.excluded}
		if killsProcessesOf(manager, c.user) != c.want {
			t.Errorf("wrong for %+v", c)
		}
	}
}

func TestUnenforcedLimits(t *testing.T) {
	const own = "/user.slice/user@1.service"
	for want, controllers := range map[string]map[string]string{
		"":                  {"": "cpu memory", own: "cpu memory pids"},
		"Delegate=cpu":      {"": "cpu memory", own: "memory pids"},
		"no cpu controller": {"": "memory", own: "memory"},
		"uses v1":           {"/unified": ""},
	} {
		mount := t.TempDir()
		for dir, list := range controllers {
			if err := errors.Join(os.MkdirAll(mount+dir, 0o755), os.WriteFile(mount+dir+"/cgroup.controllers", []byte(list+"\n"), 0o644)); err != nil {
				t.Fatal(err)
			}
		}
		got := strings.Join(unenforced(toolctl.Limits{CPU: 0.5}, "1:name=systemd:/x\n0::"+own+"/init.scope\n", mount), "\n")
		if !strings.Contains(got, want) || (got == "") != (want == "") || strings.Contains(got, "limits.memory") {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestSystemdUnitIsTheInnermost(t *testing.T) {
	for cgroups, want := range map[string]string{
		"0::/user.slice/user@1.service/app.slice/terminal.scope\n": "terminal.scope",
		"0::/system.slice/runner.service/job\n":                    "runner.service",
		"3:cpu:/a.service\n1:name=systemd:/b.service\n0::/\n":      "b.service",
		"0::/\n": "",
	} {
		if got := unitOf(cgroups); got != want {
			t.Errorf("%q: got %q, want %q", cgroups, got, want)
		}
	}
}

func TestSystemdLocate(t *testing.T) {
	const table = `21 20 0:2 / /home/me rw - tmpfs hidden rw
20 1 8:1 / / rw - ext4 root rw
22 20 8:2 /users /home rw - ext4 home rw
23 22 8:3 / /home/my\040disk rw - ext4 below rw
24 23 8:4 / /home/my\040disk rw - ext4 above rw
`
	for path, want := range map[string]string{"/homely": "8:1/homely", "/home/me/x": "8:2/users/me/x", "/home/my disk": "8:4/"} {
		if got := locate(table, path); got != want {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
}

func FuzzSystemdProcFiles(f *testing.F) {
	f.Add("0::/user.slice/user@1.service/app.slice/a.scope\n")
	f.Add("1 2 8:1 / / rw\n2 1 8:2 / / rw\n")
	f.Fuzz(func(t *testing.T, content string) {
		locate(content, "/a/b")
		if unit := unitOf(content); strings.Contains(unit, "/") || !strings.Contains(content, unit) {
			t.Errorf("found %q", unit)
		}
	})
}
