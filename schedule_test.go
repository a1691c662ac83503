package toolctl_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/launchd"
	"github.com/toolctl-dev/toolctl/units"
)

// The zones differ in when and how far their clocks change: at night, at midnight, in the southern
// summer, by half an hour, and never.
var zones = []string{"America/New_York", "Europe/Berlin", "America/Santiago", "Australia/Sydney", "Australia/Lord_Howe", "Asia/Kolkata"}

func TestScheduleAgreesWithTimerAndPlist(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "systemd-analyze")
	seed, _ := strconv.ParseUint(os.Getenv("TOOLCTL_TEST_SEED"), 10, 64)
	random, cases, crossed := rand.New(rand.NewPCG(seed, 1)), 60, 0
	if os.Getenv("TOOLCTL_TEST_LONG") != "" {
		cases = 1500
	}
	for done := 0; done < cases; {
		text := randomCron(random)
		parsed, err := schedule.Parse(text)
		if err != nil {
			if !strings.Contains(err.Error(), "entries") && !strings.Contains(err.Error(), "never comes") {
				t.Fatal(err)
			}
			continue
		}
		done++
		zone := zones[random.IntN(len(zones))]
		from := time.Date(2027+random.IntN(4), time.Month(1+random.IntN(12)), 1, 0, 0, 0, 0, schedule.Zone(zone))
		if _, change := from.ZoneBounds(); !change.IsZero() { // start shortly before the clock changes
			from = change.Add(-time.Second - time.Duration(random.Int64N(int64(time.Hour)<<random.IntN(6))))
		}
		from = from.Truncate(time.Second)
		ours := []time.Time{parsed.Next(from)}
		for len(ours) < 12 && ours[len(ours)-1].Sub(from) < 366*24*time.Hour {
			ours = append(ours, parsed.Next(ours[len(ours)-1]))
		}
		if from.IsDST() != ours[len(ours)-1].IsDST() {
			crossed++
		}

		spec := toolctl.Spec{App: "app", Name: "task", Command: []string{"true"}, Task: &toolctl.Task{Schedule: text}}
		for source, theirs := range map[string][]time.Time{"timer": timerRuns(t, spec, zone, from, len(ours)), "plist": plistRuns(t, spec, from, len(ours))} {
			if !slices.EqualFunc(ours, theirs, time.Time.Equal) {
				t.Errorf("%q in %s after %v:\nours  %v\n%s %v", text, zone, from, ours, source, theirs)
			}
		}
	}
	if crossed < cases/3 {
		t.Errorf("only %d of %d cases cross a change of the clock", crossed, cases)
	}
}

func randomCron(random *rand.Rand) string {
	field := func(low, high, wildcardPercent int) string {
		if random.IntN(100) < wildcardPercent {
			return "*"
		}
		var parts []string
		for range 1 + random.IntN(2) {
			a, b := low+random.IntN(high-low+1), low+random.IntN(high-low+1)
			a, b = min(a, b), max(a, b)
			step := 1 + random.IntN(high-low)
			parts = append(parts, []string{
				strconv.Itoa(a), fmt.Sprintf("%d-%d", a, b), fmt.Sprintf("*/%d", min(step, high-low-1)),
				fmt.Sprintf("%d-%d/%d", a, b, 1+random.IntN(max(b-a, 1))),
			}[random.IntN(4)])
		}
		return strings.Join(parts, ",")
	}
	hour := field(0, 23, 30)
	if random.IntN(2) == 0 {
		hour = field(0, 3, 0) // when clocks change
	}
	day, weekday := field(1, 31, 60), "*"
	if day == "*" {
		weekday = field(0, 7, 50)
	}
	return strings.Join([]string{field(0, 59, 5), hour, day, field(1, 12, 75), weekday}, " ")
}

// timerRuns asks systemd when the rendered timer elapses.
func timerRuns(t *testing.T, spec toolctl.Spec, zone string, from time.Time, count int) (runs []time.Time) {
	files, err := units.Render(units.Service{Spec: spec, Argv: []string{"/bin/true"}})
	if err != nil {
		t.Fatal(err)
	}
	calendar := regexp.MustCompile(`(?m)^OnCalendar=(.*)$`).FindSubmatch(files[1].Content)[1]
	cmd := exec.Command("systemd-analyze", "calendar", fmt.Sprint("--iterations=", count), fmt.Sprint("--base-time=@", from.Unix()), string(calendar))
	cmd.Env = []string{"TZ=" + zone}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, out)
	}
	for _, match := range regexp.MustCompile(`\(in UTC\): \w+ (.*) UTC`).FindAllSubmatch(out, -1) {
		run, _ := time.Parse(time.DateTime, string(match[1]))
		runs = append(runs, run.In(from.Location()))
	}
	return runs
}

// plistRuns watches the clock minute by minute and compares it with the plist's entries. It leaves
// out a time that the clock has shown before, as the process that launchd starts does.
func plistRuns(t *testing.T, spec toolctl.Spec, from time.Time, count int) (runs []time.Time) {
	var keys struct{ StartCalendarInterval []map[string]int }
	content, err := launchd.Render(launchd.Job{Spec: spec, Argv: []string{"/bin/true"}})
	if err == nil {
		_, err = plist.Unmarshal(content, &keys)
	}
	if err != nil {
		t.Fatal(err)
	}
	var (
		today  []map[string]int
		date   int
		latest time.Time
	)
	for now := from.Add(-2 * time.Hour).Truncate(time.Minute); len(runs) < count && now.Year() < from.Year()+10; now = now.Add(time.Minute) {
		differs := func(entry map[string]int, key string, value int) bool {
			want, given := entry[key]
			return given && want != value
		}
		if now.YearDay() != date {
			date, today = now.YearDay(), slices.DeleteFunc(slices.Clone(keys.StartCalendarInterval), func(e map[string]int) bool {
				return differs(e, "Month", int(now.Month())) || differs(e, "Day", now.Day()) || differs(e, "Weekday", int(now.Weekday()))
			})
		}
		if len(today) == 0 {
			now = now.Add(time.Duration(59-now.Minute()) * time.Minute)
			continue
		}
		hour, minute, _ := now.Clock()
		shown := time.Date(now.Year(), 1, date, hour, minute, 0, 0, time.UTC)
		if !shown.After(latest) {
			continue
		}
		latest = shown
		if now.After(from) && slices.ContainsFunc(today, func(e map[string]int) bool { return !differs(e, "Hour", hour) && !differs(e, "Minute", minute) }) {
			runs = append(runs, now)
		}
	}
	return runs
}
