package nix

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
	"github.com/toolctl-dev/toolctl/internal/testing/nixtest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestSchedulesAreTranslatedAsByToolctl(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	texts := []string{
		"@hourly", "@daily", "@midnight", "@weekly", "@monthly", "@yearly", "@annually",
		"* * * * *", " 30\t02 * * ? ", "5/15 9-17/2 * * mon-FRI", "0,1,2,7,58-59 22-2 * Nov-feb *", "50-10/7 */5 */10 * *",
		"0 0 * * 7", "0 0 * * 5-7", "0 0 * * 0-7", "0 0 * * fri-mon", "0 0 * * 5-3/2", "0 0 * * 7-2", "0 0 * * 1/2", "0 0 * * */3",
		"0-59 0-23 28-3 * *", "every 15m", "every 1h 30m", "every 1.5h", "every 7d", "every 2000ms",
	}
	encoded, err := json.Marshal(texts)
	m.check(err)
	module := m.flake + "/nix/home-manager"
	out := m.must(m.try("nix-instantiate", "--eval", "--strict", "--json", "--argstr", "texts", string(encoded), "--expr",
		"{ texts }: map (import "+module+"/schedule.nix { values = import "+module+"/values.nix { lib = { }; }; }) (builtins.fromJSON texts)"))
	var translated []struct {
		Seconds         int
		OnCalendar      string
		CalendarEntries []map[string]int
	}
	m.check(json.Unmarshal([]byte(out), &translated))
	for i, text := range texts {
		want, err := schedule.Parse(text)
		m.check(err)
		got := translated[i]
		if time.Duration(got.Seconds)*time.Second != want.Every || want.Every == 0 &&
			(got.OnCalendar != want.OnCalendar() || !slices.EqualFunc(got.CalendarEntries, want.CalendarEntries(), maps.Equal)) {
			t.Errorf("%q: the module gives %v, and toolctl %q or %v", text, got, want.OnCalendar(), want.Every)
		}
	}
}

func TestScheduleFromADevShellSurvivesGarbageCollection(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.write(m.home+"/toolctl.toml", "[task.tick]\ncommand = ['tick']\nschedule = 'every 1s'\n")
	m.t.Cleanup(func() {
		m.toolctl("stop")
		m.check(os.Remove(m.home + "/toolctl.toml"))
	})
	tick := m.Build(nixtest.Package{Name: "tick", Files: map[string]string{"bin/tick": "#!/bin/sh\necho >>runs\n"}})
	m.must(m.try("sh", "-c", `PATH=$0/bin:$PATH exec "$1" start --backend detached`, tick, testenv.Bin("toolctl")))
	testenv.Eventually(t, "a run has ended", func() error {
		if status := m.toolctl("status", "--json", "tick"); !strings.Contains(status, "succeeded") {
			return errors.New(status)
		}
		return nil
	})
	m.GC()
	if _, err := os.Stat(tick); err != nil {
		t.Fatalf("between two runs its program is not protected: %v", err)
	}
	m.toolctl("stop")
	m.GC()
	if _, err := os.Stat(tick); err == nil {
		t.Error("after a stop its program is still protected")
	}
}

func TestScheduleUnderSystemd(t *testing.T) {
	m := newMachine(t)
	m.useSystemd()
	s, runs := &switcher{machine: m, backend: "systemd"}, m.home+"/runs"
	switchTo := func(tasks string) string {
		t.Helper()
		next := m.must(m.homeManager([]string{"nix-build", "--no-out-link"}, false, "generation", "{ enable = true; tasks = {"+tasks+"}; }"))
		out := s.activate(next)
		if strings.Contains(out, "could not") || strings.Contains(out, "failed to start") {
			t.Fatal("the switch complained")
		}
		return out
	}
	task := func(schedule string) string {
		return fmt.Sprintf(`tick = { command = [ "/bin/sh" "-c" "echo >>$0" %s ]; schedule = %q; };`, quote(runs), schedule)
	}

	old := m.home + "/.config/toolctl/conf.d/old.toml"
	m.write(old, "[task.tick]\ncommand = 'true'\nschedule = '@yearly'\n")
	m.must(m.try("env", "XDG_RUNTIME_DIR="+os.Getenv("XDG_RUNTIME_DIR"), testenv.Bin("toolctl"), "start", "--backend", "systemd", "tick"))
	m.check(os.Remove(old))

	switchTo(task("0 0 29 2 *"))
	if timers := m.systemctl("list-timers", "--no-legend", "toolctl-tick*"); strings.Count(timers, ".timer") != 1 || !strings.Contains(timers, "toolctl-tick.timer") {
		t.Errorf("the module's timer has not replaced that of a start:\n%s", timers)
	}
	if status := m.toolctl("status", "--json", "tick"); !strings.Contains(status, "-02-29T00:00:00") || strings.Contains(status, "last_run") {
		t.Fatalf("the status is %s", status)
	}
	if out := switchTo(task("every 1s") + `tick.systemd.Service.WorkingDirectory = "/";`); !strings.Contains(out, "warning: toolctl: warning: tick sets systemd.Service.WorkingDirectory") {
		t.Error("the switch did not print the manifest's warning")
	}
	testenv.Eventually(t, "it has run twice", func() error {
		if lines, _ := os.ReadFile(runs); len(lines) < 2 {
			return fmt.Errorf("it has run %d times", len(lines))
		}
		return nil
	})
	switchTo("")
	stamps, _ := filepath.Glob(m.home + "/.local/share/systemd/timers/*tick*")
	if timers := m.systemctl("list-timers", "--all", "--no-legend", "toolctl-tick*"); timers != "" || len(stamps) > 0 {
		t.Errorf("left behind: %s %q", timers, stamps)
	}
}
