package e2e

import (
	_ "embed"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

//go:embed testdata/notifier.py
var notifier string

// service is one of notifier.py's programs, as a plain systemd unit or under toolctl.
type service struct {
	*world
	// unit is empty under toolctl.
	unit  string
	start func()
}

// do runs a verb that systemctl and toolctl share.
func (s service) do(verb string) {
	s.Helper()
	if s.unit != "" {
		s.systemctl(verb, s.unit)
	} else if r := s.run(verb, "d"); strings.Contains(r.stderr, "warning") {
		s.Fatal(r)
	}
}

// look returns the state in toolctl's words, the main pid and the status text.
func (s service) look() (state string, pid int, text string) {
	if s.unit == "" {
		st := s.status()
		return string(st.State), st.PID, st.Text
	}
	shown := map[string]string{}
	for line := range strings.Lines(s.systemctl("show", "-p", "ActiveState,MainPID,StatusText", s.unit)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		shown[name] = value
	}
	states := map[string]string{"active": "ready", "reloading": "reloading", "deactivating": "stopping", "inactive": "stopped"}
	return states[shown["ActiveState"]], must(strconv.Atoi(shown["MainPID"])), shown["StatusText"]
}

// reach waits for a state, and returns the main pid.
func (s service) reach(want string) (pid int) {
	s.Helper()
	testenv.Eventually(s, "it is "+want, func() error {
		var state string
		if state, pid, _ = s.look(); state != want {
			return fmt.Errorf("it is %q", state)
		}
		return nil
	})
	return pid
}

// expectMain checks that the program of the nth start is the main process.
func (s service) expectMain(n int) int {
	s.Helper()
	want := s.awaitJournal("start", n)[n-1]
	pid := s.reach("ready")
	if strconv.Itoa(pid) != want || len(s.journal("start")) != n {
		s.Fatalf("the main process is %d after the starts %v", pid, s.journal("start"))
	}
	return pid
}

// protocolCase drives a program, which then has to have seen the same everywhere.
type protocolCase struct {
	name       string
	keys       []string
	properties []string
	drive      func(service)
	saw        []string
}

var protocolCases = []protocolCase{
	{"variables", []string{`watchdog = "10m"`, `sockets = { web = "a.sock" }`}, []string{"WatchdogSec=10m"},
		func(service) {}, []string{"True True 1 web 600000000"}},
	{"noise", nil, nil, func(s service) {
		s.awaitJournal("saw", 1)
		if state, _, text := s.look(); state != "ready" || text != "serving" {
			s.Fatalf("it is %s, and says %q", state, text)
		}
		s.do("stop")
	}, []string{"barrier", "saved"}},
	{"watchdog", []string{`watchdog = "1s"`}, []string{"WatchdogSec=1s"}, func(s service) {
		time.Sleep(1500 * time.Millisecond)
		for n := 1; n < 3; n++ {
			s.expectMain(n)
			s.setControlFile("next", "")
		}
		s.expectMain(3)
	}, nil},
	// At a daemon-reload, systemd 252 corrupts a "$" in the command of a transient unit.
	{"mainpid", nil, []string{"ExecReload=/bin/sh -c 'printenv MAINPID | xargs kill -HUP'"}, func(s service) {
		pid := s.expectMain(1)
		if s.do("reload"); s.awaitJournal("reload", 1)[0] != strconv.Itoa(pid) {
			s.Fatal("another process got the reload signal")
		}
		s.kill(pid)
		s.expectMain(2)
		s.do("stop")
	}, []string{"its stop signal"}},
	{"phases", nil, nil, func(s service) {
		for _, step := range [][2]string{{"reload", "reloading"}, {"reloaded", "ready"}, {"stop", "stopping"}, {"exit", "stopped"}} {
			s.setControlFile(step[0], "")
			s.reach(step[1])
		}
	}, nil},
	{"store", nil, []string{"FileDescriptorStoreMax=256"}, func(s service) {
		s.kill(s.reach("ready"))
		s.awaitJournal("saw", 2)
		s.reach("ready")
		s.do("restart")
		s.do("stop")
		s.start()
	}, []string{"nothing", "kept state unpolled", "kept state stored unpolled", "nothing"}},
}

func TestProtocolMatchesAPlainSystemdUnit(t *testing.T) {
	t.Parallel()
	for _, c := range protocolCases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			c.run(t, everywhere)
		})
	}
}

// systemd forgets extra time at a daemon-reload, so this runs beside no install.
// Each phase outlasts its timeout and the margins of the client and the manager.
func TestExtendedTimeoutsMatchAPlainSystemdUnit(t *testing.T) {
	protocolCase{"extend", []string{`start_timeout = "3s"`, `stop_timeout = "3s"`}, []string{"TimeoutSec=3s"},
		func(s service) { s.do("stop") }, []string{"saved"}}.run(t, []backend{detached, transient, job})
}

func (c protocolCase) run(t *testing.T, backends []backend) {
	testenv.Need(t, "/usr/bin/python3")
	check := func(s service) {
		s.write("notifier.py", notifier)
		s.start()
		if c.drive(s); !slices.Equal(s.journal("saw"), c.saw) {
			s.Fatalf("it saw %q, want %q", s.journal("saw"), c.saw)
		}
	}
	argv := func(w *world) []string {
		return []string{"/usr/bin/python3", "-IS", filepath.Join(w.dir, "notifier.py"), w.root, c.name}
	}
	each(t, backends, false, func(w *world) {
		w.write("toolctl.toml", fmt.Sprintf("[daemon.d]\ncommand = %s\nready = \"notify\"\n%s\n", quote(argv(w)), strings.Join(c.keys, "\n")))
		check(service{world: w, start: func() { w.up() }})
	})
	if runtime.GOOS == "linux" {
		t.Run("plain", func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, transient)
			check(plainUnit(w, argv(w), c.properties, c.name == "variables"))
		})
	}
}

func plainUnit(w *world, argv, properties []string, socket bool) service {
	name := "plain-" + filepath.Base(w.root)
	args := []string{"--user", "--quiet", "--collect", "--unit=" + name}
	for _, property := range append([]string{"Type=notify", "NotifyAccess=all", "Restart=on-failure", "LimitCORE=0"}, properties...) {
		args = append(args, "-p", property)
	}
	if socket {
		args = append(args, "--socket-property=ListenStream="+filepath.Join(w.dir, "a.sock"), "--socket-property=FileDescriptorName=web")
	}
	w.Cleanup(func() { capture(w.command("systemctl", "--user", "stop", name+".socket", name+".service")) })
	return service{world: w, unit: name + ".service", start: func() {
		if w.expect(capture(w.command("systemd-run", append(args, argv...)...)), 0); socket {
			w.systemctl("start", name+".service")
		}
	}}
}
