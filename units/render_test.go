package units_test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/units"
)

// elaborate uses every setting that reaches a unit.
func elaborate(t *testing.T) units.Service {
	s := service(t)
	s.Spec.Description = "100%h sure\nNice=1\\"
	s.Spec.Native, s.Spec.Restart, s.Spec.Watchdog = true, toolctl.RestartNever, time.Hour+15*time.Millisecond
	s.Spec.StopSignal, s.Spec.ReloadSignal = syscall.SIGUSR2, syscall.SIGUSR1
	s.Spec.Autostart = toolctl.AutostartLogin
	s.Spec.Sockets = map[string]toolctl.Address{"rpc": toolctl.Address(testenv.ShortDir(t) + "/new dir/5%h.sock")}
	s.Spec.Limits = toolctl.Limits{Memory: 1 << 30, CPU: 0.5, OpenFiles: 300}
	s.Spec.Needs = []toolctl.Need{{Name: "db"}}
	s.Spec.Systemd = map[string]map[string][]string{"Service": {"Nice": {"5"}}, "Socket": {"Backlog": {"77"}}}
	return s
}

func TestSystemdVerifiesUnitsWithoutAWarning(t *testing.T) {
	testenv.NeedSystemd(t)
	system, network := elaborate(t), service(t)
	system.System, system.User = true, "tester"
	network.Spec.Sockets = map[string]toolctl.Address{"v4": "8080", "v6": "[::1]:8080"}
	for _, s := range []units.Service{service(t), elaborate(t), network, system} {
		scope := "--user"
		if s.System {
			scope = "--system"
		}
		testenv.VerifyUnits(t, scope, write(t, t.TempDir(), s)...)
	}
}

func TestRenderKeepsTheProgramOutOfUnits(t *testing.T) {
	s := elaborate(t)
	s.Spec.Command, s.Spec.Dir, s.Spec.Env = []string{"secret"}, "/secret", map[string]string{"TOKEN": "secret"}
	s.System, s.User = true, "www"
	rendered, err := units.Render(s)
	must(t, err)
	for i, lines := range [][]string{{"User=www", "WantedBy=multi-user.target", "Wants=test-db.service", "After=test-db.service"}, {"SocketUser=www"}} {
		content := string(rendered[i].Content)
		if strings.Contains(content, "secret") || i > 0 && strings.Contains(content, s.Argv[0]) {
			t.Errorf("it says too much:\n%s", content)
		}
		for _, line := range lines {
			if !strings.Contains(content, "\n"+line+"\n") {
				t.Errorf("no %s in:\n%s", line, content)
			}
		}
	}
}

func TestRenderRefusesWhatAUnitCannotCarry(t *testing.T) {
	extra := func(section, key, value string) func(*units.Service) {
		return func(s *units.Service) { s.Spec.Systemd = map[string]map[string][]string{section: {key: {value}}} }
	}
	for want, spoil := range map[string]func(*units.Service){
		"absolute path":          func(s *units.Service) { s.Argv = nil },
		"command holds a NUL":    func(s *units.Service) { s.Argv = append(s.Argv, "\xff") },
		"value of A holds":       func(s *units.Service) { s.Env["A"] = "\uffff" },
		"pass it in a file":      func(s *units.Service) { s.Env["A"] = strings.Repeat("x", 1<<20) },
		"not a variable name":    func(s *units.Service) { s.Env["A=B"] = "" },
		"not a valid name":       func(s *units.Service) { s.Spec.Name = "../x" },
		"only a system unit":     func(s *units.Service) { s.User = "www" },
		"not a user name":        func(s *units.Service) { s.System, s.User = true, "a\nb" },
		"sockets.a: ":            func(s *units.Service) { s.Spec.Sockets = map[string]toolctl.Address{"a": `/a\`} },
		"systemd.Mount: ":        extra("Mount", "What", "1"),
		"there is no timer":      extra("Timer", "OnBootSec", "1"),
		"systemd.Service.Nice: ": extra("Service", "Nice", "1\nUser=root"),
		"name of a directive":    extra("Service", "[Unit]", "1"),
		"there is no socket":     extra("Socket", "Backlog", "1"),
		"not a unit's name":      extra("Install", "WantedBy", "../../x"),
	} {
		s := service(t)
		spoil(&s)
		if _, err := units.Render(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func write(t *testing.T, dir string, s units.Service) (paths []string) {
	t.Helper()
	rendered, err := units.Render(s)
	must(t, err)
	must(t, os.MkdirAll(dir, 0o755))
	for _, file := range rendered {
		paths = append(paths, filepath.Join(dir, file.Name))
		must(t, os.WriteFile(filepath.Join(dir, file.Name), file.Content, 0o644))
	}
	return paths
}
