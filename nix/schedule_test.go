package nix

import (
	"encoding/json"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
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
		Seconds         time.Duration
		OnCalendar      string
		CalendarEntries []map[string]int
	}
	m.check(json.Unmarshal([]byte(out), &translated))
	for i, text := range texts {
		want, err := schedule.Parse(text)
		m.check(err)
		got := translated[i]
		if got.Seconds*time.Second != want.Every || want.Every == 0 &&
			(got.OnCalendar != want.OnCalendar() || !slices.EqualFunc(got.CalendarEntries, want.CalendarEntries(), maps.Equal)) {
			t.Errorf("%q: the module gives %v, and toolctl %q or %v", text, got, want.OnCalendar(), want.Every)
		}
	}
}
