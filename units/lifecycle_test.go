package units_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/units"
)

func TestServiceLifecycle(t *testing.T) {
	testenv.NeedSystemd(t)
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, socket := t.Context(), toolctl.Address(testenv.ShortDir(t)+"/s")
	m, err := units.Connect(ctx)
	must(err)
	defer m.Close()
	s := units.Service{
		Spec: toolctl.Spec{App: "test", Name: "api", Command: []string{"unused"}, Sockets: map[string]toolctl.Address{"rpc": socket}},
		Argv: []string{testenv.Bin("notifier")},
		Env:  map[string]string{"TOOLCTL_INSTANCE": t.TempDir()},
	}
	expect := func(unit, active string, listening bool) (pid int) {
		t.Helper()
		status, err := m.Status(ctx, unit)
		if err != nil || status.Active != active || status.Listening != listening || (status.PID != 0) != (active == "active") {
			t.Fatalf("%s is %+v, %v; want it %s", unit, status, err, active)
		}
		return status.PID
	}
	restartAndStop := func(unit string) {
		t.Helper()
		first := expect(unit, "active", true)
		must(m.Restart(ctx, unit))
		if expect(unit, "active", true) == first {
			t.Errorf("%s kept its process", unit)
		}
		must(m.Stop(ctx, unit))
		expect(unit, "inactive", false)
	}

	must(m.StartTransient(ctx, "once.service", s))
	restartAndStop("once.service")

	files, err := units.Render(s)
	must(err)
	dir, unit := filepath.Join(os.Getenv("HOME"), ".config/systemd/user"), units.Name(s.Spec)
	must(os.MkdirAll(dir, 0o755))
	for _, file := range files {
		must(os.WriteFile(filepath.Join(dir, file.Name), file.Content, 0o644))
	}
	must(m.Reload(ctx))
	must(m.Arm(ctx, unit))
	expect(unit, "inactive", true)
	must(m.Start(ctx, unit))
	restartAndStop(unit)
}
