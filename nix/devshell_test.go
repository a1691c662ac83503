package nix

import (
	"os"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/nixtest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
)

func TestDevShellDetached(t *testing.T) {
	t.Parallel()
	testDevShell(newMachine(t), "detached", []string{"start", "--lazy"})
}

func TestDevShellUnderSystemd(t *testing.T) {
	m := newMachine(t)
	m.useSystemd()
	m.env = append(m.env, "XDG_RUNTIME_DIR="+os.Getenv("XDG_RUNTIME_DIR"))
	testDevShell(m, "systemd", []string{"start", "--lazy"}, []string{"install"})
}

func TestDevShellUnderLaunchd(t *testing.T) {
	t.Parallel()
	if launchdtest.Real() {
		t.Skip("needs the launchd stand-in")
	}
	m := newMachine(t)
	m.env = append(m.env, launchdtest.Start(t, testenv.Bin("launchctl"), m.home)...)
	testDevShell(m, "launchd", []string{"install"})
}

// testDevShell sets up a daemon from a PATH that nothing else keeps in the store,
// and collects garbage before its first connection.
func testDevShell(m *machine, backend string, commands ...[]string) {
	m.env = append(m.env, "TOOLCTL_BACKEND="+backend)
	m.write(m.home+"/toolctl.toml", "[daemon.api]\ncommand = ['serve']\nsockets.main = 'api.sock'\n")
	m.t.Cleanup(func() {
		m.toolctl("stop")
		m.check(os.Remove(m.home + "/toolctl.toml"))
	})
	path := m.must(m.try("sh", "-c", `echo "$PATH"`))
	for _, command := range commands {
		// Only PATH says that serve needs the greeter.
		serve := m.Build(nixtest.Package{Name: "serve", Files: map[string]string{"bin/serve": "#!/bin/sh\nexec greeter\n"}})
		greeter := m.greeter(release{words: "1.0", greeting: "hello"})
		m.must(m.try("env", append([]string{"PATH=" + serve + "/bin:" + greeter + "/bin:" + path, testenv.Bin("toolctl")}, command...)...))
		m.GC()
		m.wantGreeting(m.home+"/api.sock", "hello")

		if m.toolctl("stop"); command[0] == "install" {
			m.GC()
			m.toolctl("start")
			m.wantGreeting(m.home+"/api.sock", "hello")
			m.toolctl("uninstall")
		}
		m.GC()
		if _, err := os.Stat(greeter); err == nil {
			m.t.Errorf("after %s has been undone, its program is still protected", command)
		}
	}
}
