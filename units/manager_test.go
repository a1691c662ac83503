package units_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/units"
)

func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "10", "rapid.shrinktime": "5s", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	testenv.Main(m, testenv.Program{Name: "notifier", Package: "./testdata/notifier"})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var serial atomic.Int32

func service(t testing.TB) units.Service {
	return units.Service{
		Spec: toolctl.Spec{App: "test", Name: fmt.Sprint("d", serial.Add(1)), Command: []string{"unused"}},
		Argv: []string{testenv.Bin("notifier")},
		Env:  map[string]string{"TOOLCTL_INSTANCE": t.TempDir()},
	}
}

func connect(t testing.TB) *units.Manager {
	t.Helper()
	testenv.NeedSystemd(t)
	m, err := units.Connect(t.Context())
	must(t, err)
	t.Cleanup(func() { m.Close() })
	return m
}

func systemctl(t testing.TB, args ...string) string {
	t.Helper()
	cmd := exec.Command("systemctl", append([]string{"--user"}, args...)...)
	cmd.Env = append(os.Environ(), fmt.Sprint("XDG_RUNTIME_DIR=/run/user/", os.Geteuid())) // a test may have changed it
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("systemctl %v: %v\n%s", args, err, out)
	}
	return string(out)
}

// report returns a file that the notifier wrote.
func report(s units.Service, name string) []string {
	data, _ := os.ReadFile(filepath.Join(s.Env["TOOLCTL_INSTANCE"], name))
	return strings.Split(string(data), "\x00")
}

// eachWay starts a service from files, as a transient unit, and as a transient
// unit that the manager has read back from its own copy. It calls check while
// each one runs.
func eachWay(t *testing.T, m *units.Manager, s units.Service, check func(way, unit string)) {
	t.Helper()
	ctx, installed, transient := t.Context(), units.Name(s.Spec), "once-"+units.Name(s.Spec)
	defer func() { must(t, m.Stop(ctx, installed)) }()
	defer func() { must(t, m.Stop(ctx, transient)) }()
	must(t, m.StartTransient(ctx, transient, s))
	check("transient", transient)

	for _, path := range write(t, filepath.Join(os.Getenv("HOME"), ".config/systemd/user"), s) {
		defer os.Remove(path)
	}
	must(t, m.Reload(ctx))
	must(t, m.Restart(ctx, transient))
	check("reloaded", transient)
	must(t, m.Stop(ctx, transient))

	must(t, m.Start(ctx, installed))
	check("installed", installed)
}

func awkwardTexts() []string {
	return []string{
		"$$", "${HOME}", "$HOME", "%h", ";", `\;`, "", `["x"]`, "it's", `end\`, "é", "a\nb", "9%H", "x%", "%%", " ", "\t\r\x1b\x7f",
		"#", "-", "\u2028\ufeff\u0085", "`id`", "/mnt/c/Some App (x86)/bin", strings.Repeat("/bin:", 1000),
	}
}

func checkTextSurvives(t *testing.T, m *units.Manager, fail func(string, ...any), argv []string, values []string) {
	s := service(t)
	s.Argv = argv
	for i, value := range values {
		s.Env[fmt.Sprint("V", i)] = value
	}
	eachWay(t, m, s, func(way, unit string) {
		if got := report(s, "argv"); !slices.Equal(got, argv) {
			fail("%s: argv is %q, want %q", way, got, argv)
		}
		want := maps.Clone(s.Env)
		want["TOOLCTL_MANAGER"] = "systemd:" + unit
		for name, value := range want {
			if !slices.Contains(report(s, "env"), name+"="+value) {
				fail("%s: lost %s=%q", way, name, value)
			}
		}
	})
}

func TestAwkwardTextSurvives(t *testing.T) {
	m := connect(t)
	for _, dir := range []string{"my tools", "5%o é\u2028", "d$x${HOME}", "o'b\"\\\n"} {
		program := filepath.Join(t.TempDir(), dir)
		must(t, os.Symlink(testenv.Bin("notifier"), program))
		checkTextSurvives(t, m, t.Errorf, append([]string{program}, awkwardTexts()...), awkwardTexts())
	}
}

func TestAnyTextSurvives(t *testing.T) {
	m := connect(t)
	piece := rapid.OneOf(rapid.SampledFrom(awkwardTexts()[:20]), rapid.StringMatching(`[\x01-\x7f]{0,6}`), rapid.StringMatching(`[\x{80}-\x{fdcf}\x{1f300}-\x{1f600}]{0,3}`))
	texts := rapid.SliceOfN(rapid.Map(rapid.SliceOfN(piece, 0, 4), func(p []string) string { return strings.Join(p, "") }), 1, 30)
	rapid.Check(t, func(rt *rapid.T) {
		checkTextSurvives(t, m, rt.Errorf, append([]string{testenv.Bin("notifier")}, texts.Draw(rt, "argv")...), texts.Draw(rt, "env"))
	})
}

func TestSettingsTakeEffect(t *testing.T) {
	m, s := connect(t), elaborate(t)
	eachWay(t, m, s, func(way, unit string) {
		_, sockets, err := m.Inspect(t.Context(), unit)
		must(t, err)
		shown := systemctl(t, "show", unit, sockets[0].Unit)
		for _, line := range []string{
			`Description=100%h sure\nNice=1`, "Restart=no", "RestartUSec=20ms", "WatchdogUSec=1h 15ms", "KillMode=mixed",
			fmt.Sprint("KillSignal=", int(s.Spec.StopSignal)), "TimeoutStartUSec=35s", "TimeoutStopUSec=15s", "StartLimitIntervalUSec=0",
			"MemoryMax=1073741824", "CPUQuotaPerSecUSec=500ms", "LimitNOFILESoft=300", "Nice=5", "RestartPreventExitStatus=69 126 127 203",
			"Backlog=77", "TriggerLimitIntervalUSec=0", "FileDescriptorName=rpc",
		} {
			if !strings.Contains(shown, "\n"+line+"\n") {
				t.Errorf("%s: no %s", way, line)
			}
		}
		if wants := strings.Contains(shown, "test-db.service"); wants != (way == "installed") {
			t.Errorf("%s: depends on its need: %v", way, wants)
		}
		socket := s.Spec.Sockets["rpc"].String()
		for path, mode := range map[string]os.FileMode{socket: 0o600, filepath.Dir(socket): 0o700} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm() != mode {
				t.Errorf("%s: %s is %v, %v", way, path, info, err)
			}
		}
		systemctl(t, "reload", unit)
		testenv.Eventually(t, "the reload signal", func() error {
			if got := report(s, "signal")[0]; got != s.Spec.ReloadSignal.String() {
				return fmt.Errorf("got %q", got)
			}
			return nil
		})
	})
	if left, _ := filepath.Glob(os.Getenv("XDG_RUNTIME_DIR") + "/systemd/transient/*" + s.Spec.Name + ".*"); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestUnmetConditionIsNoStart(t *testing.T) {
	m, s := connect(t), service(t)
	s.Spec.Systemd = map[string]map[string][]string{"Unit": {"ConditionPathExists": {"/nowhere"}}}
	if err := m.StartTransient(t.Context(), units.Name(s.Spec), s); err == nil || !strings.Contains(err.Error(), "Condition") {
		t.Errorf("got %v", err)
	}
}

func startsAndStops(t *testing.T) {
	t.Helper()
	m, s := connect(t), service(t)
	must(t, m.StartTransient(t.Context(), units.Name(s.Spec), s))
	if status, err := m.Status(t.Context(), units.Name(s.Spec)); err != nil || status.PID == 0 {
		t.Errorf("got %+v, %v", status, err)
	}
	must(t, m.Stop(t.Context(), units.Name(s.Spec)))
}

func TestConnectNeedsNoEnvironment(t *testing.T) {
	t.Setenv("DBUS_SESSION_BUS_ADDRESS", "unix:path=/nowhere")
	for _, dir := range []string{"", "/nowhere", "/run"} { // the last is root's
		t.Setenv("XDG_RUNTIME_DIR", dir)
		startsAndStops(t)
	}
}

func TestEitherSocketWillDo(t *testing.T) { eachSocket(t, startsAndStops) }

func TestConnectSaysWhyNoManagerAnswers(t *testing.T) {
	testenv.NeedSystemd(t)
	dir := testenv.ShortDir(t)
	t.Setenv("XDG_RUNTIME_DIR", dir)
	if _, err := units.Connect(t.Context()); err == nil || !strings.Contains(err.Error(), dir) {
		t.Errorf("with no socket: %v", err)
	}
	bus := exec.Command("dbus-daemon", "--session", "--address=unix:path="+dir+"/bus")
	must(t, bus.Start())
	t.Cleanup(func() {
		must(t, bus.Process.Kill())
		_ = bus.Wait()
	})
	testenv.Eventually(t, "a bus without systemd to be refused", func() error {
		if _, err := units.Connect(t.Context()); err == nil || !strings.Contains(err.Error(), "find systemd on") {
			return fmt.Errorf("Connect returned: %w", err)
		}
		return nil
	})
}

func TestConnectGivesUpOnASilentSocket(t *testing.T) {
	dir := testenv.ShortDir(t)
	t.Setenv("XDG_RUNTIME_DIR", dir)
	l, err := net.Listen("unix", dir+"/bus")
	must(t, err)
	defer l.Close()
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		if conn, err := l.Accept(); err == nil {
			cancel()
			<-t.Context().Done()
			conn.Close()
		}
	}()
	if _, err := units.Connect(ctx); err == nil || !strings.Contains(err.Error(), "canceled") {
		t.Errorf("got %v", err)
	}
}

func BenchmarkColdStart(b *testing.B) {
	cleaner := connect(b)
	for name, start := range map[string]func(unit string, s units.Service) error{
		"units": func(unit string, s units.Service) error {
			m, err := units.Connect(b.Context())
			if err != nil {
				return err
			}
			defer m.Close()
			return m.StartTransient(b.Context(), unit, s)
		},
		"systemd-run": func(unit string, s units.Service) error {
			return exec.Command("systemd-run", "--user", "--quiet", "--collect", "--service-type=notify", "--unit="+unit,
				"--setenv=TOOLCTL_INSTANCE="+s.Env["TOOLCTL_INSTANCE"], s.Argv[0]).Run()
		},
	} {
		b.Run(name, func(b *testing.B) {
			s := service(b)
			for b.Loop() {
				must(b, start(units.Name(s.Spec), s))
				b.StopTimer()
				must(b, cleaner.Stop(b.Context(), units.Name(s.Spec)))
				b.StartTimer()
			}
		})
	}
}
