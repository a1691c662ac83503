package schedule

import (
	"strings"
	"testing"
	"time"
)

func parse(t *testing.T, text string) Schedule {
	t.Helper()
	s, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// at reads a time such as "2027-03-14 02:30:00 -05", and returns it in New York's zone.
func at(t *testing.T, text string) time.Time {
	t.Helper()
	if text == "" {
		return time.Time{}
	}
	moment, err := time.Parse(time.DateTime+" -07", text)
	if err != nil {
		t.Fatal(err)
	}
	return moment.In(Zone("America/New_York"))
}

func TestRefusalsGiveTheReason(t *testing.T) {
	for text, want := range map[string]string{
		" ":                       "is empty",
		"daily":                   "is not a schedule",
		"* * * *":                 "is not a schedule",
		"0 0 0 * * *":             "has 6 fields",
		"TZ=0":                    "time zone",
		"CRON_TZ=UTC 0 0 * * *":   "time zone",
		"0 0 1 * 1":               "both a day of the month and a weekday",
		"0 0 */2 * MON":           "both a day of the month and a weekday",
		"0 0 L * *":               "uses L, W or #",
		"0 0 * * 5#3":             "uses L, W or #",
		"0 0 30 2 *":              "never comes",
		"0 0 31 4,6 *":            "never comes",
		", * * * *":               "never comes",
		"60 * * * *":              "is not a cron expression",
		"*/0 * * * *":             "is not a cron expression",
		"*/90 * * * *":            "is not a cron expression",
		"*-5 * * * *":             "starts with *",
		"H * * * *":               "is not a cron expression",
		"*/2 */2 */2 * *":         "needs 5760 entries",
		"@reboot":                 "is not a time",
		"@manual":                 "is not known",
		"@every 1h":               "without the @",
		"every":                   "no valid interval",
		"every 15":                "no valid interval",
		"every day":               "no valid interval",
		"every 0s":                "whole seconds",
		"every -1m":               "whole seconds",
		"every 1500ms":            "whole seconds",
		"every 400d":              "longer than a year",
		"every 99999999999999999": "no valid interval",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestEqualSpellings(t *testing.T) {
	for a, b := range map[string]string{
		"@hourly":               "0 * * * *",
		"@daily":                "0 0 * * *",
		"@midnight":             "0 0 * * *",
		"@weekly":               "0 0 * * 7",
		"@monthly":              "0 0 1 * *",
		"@yearly":               "0 0 1 jan *",
		"@annually":             "0 0 1 1 *",
		" */20\t9 * * MON-wed ": "0,20,40 9 * * 1,2,3",
		"0 0 * JUL 5-7":         "0 0 * 7 0,5,6",
		"every 1h 30m":          "every 90m",
		"every 2d":              "every 48h",
	} {
		if parse(t, a) != parse(t, b) {
			t.Errorf("%q differs from %q", a, b)
		}
	}
}

func TestNext(t *testing.T) {
	for _, c := range []struct{ name, schedule, from, want string }{
		{"not at the time itself", "30 2 * * *", "2027-01-05 02:30:00 -05", "2027-01-06 02:30:00 -05"},
		{"missing spring hour", "30 2 * * *", "2027-03-13 02:30:00 -05", "2027-03-15 02:30:00 -04"},
		{"first autumn hour", "30 1 * * *", "2027-11-06 01:30:00 -04", "2027-11-07 01:30:00 -04"},
		{"second autumn hour", "30 1 * * *", "2027-11-07 01:30:00 -04", "2027-11-08 01:30:00 -05"},
		{"from the second autumn hour", "*/30 * * * *", "2027-11-07 01:10:00 -05", "2027-11-07 02:00:00 -05"},
		{"leap day", "0 0 29 2 *", "2028-03-01 00:00:00 -05", "2032-02-29 00:00:00 -05"},
		{"interval in autumn", "every 1h", "2027-11-07 01:30:00 -04", "2027-11-07 01:30:00 -05"},
	} {
		if got := parse(t, c.schedule).Next(at(t, c.from)); !got.Equal(at(t, c.want)) {
			t.Errorf("%s: got %v, want %s", c.name, got, c.want)
		}
	}
}

func TestWake(t *testing.T) {
	const date, zone = "2027-11-05 ", " -04"
	clock := func(text string) time.Time {
		if len(text) == len(time.TimeOnly) {
			text = date + text + zone
		}
		return at(t, text)
	}
	for _, c := range []struct {
		name, schedule, handled, now string
		run                          bool
		wait                         time.Duration
		missed, stored               string
	}{
		{"just armed", "@hourly", "09:10:00", "09:10:01", false, 0, "", "09:10:00"},
		{"on time", "@hourly", "09:10:00", "10:00:01", true, 0, "", "10:00:00"},
		{"a little early", "@hourly", "09:10:00", "09:59:58", true, 2 * time.Second, "", "10:00:00"},
		{"a little late", "@hourly", "09:10:00", "10:00:30", true, 0, "", "10:00:30"},
		{"fired twice", "@hourly", "10:00:00", "10:00:02", false, 0, "", "10:00:00"},
		{"after sleep", "@hourly", "09:00:00", "14:20:00", true, 0, "10:00:00", "14:20:00"},
		{"second autumn hour", "30 1 * * *", "2027-11-07 01:30:00 -04", "2027-11-07 01:30:00 -05", false, 0, "", "2027-11-07 01:30:00 -04"},
		{"clock set back a little", "@hourly", "10:00:00", "09:00:00", false, 0, "", "10:00:00"},
		{"clock set back a year", "@hourly", "2028-11-05 10:00:00 -04", "09:30:00", false, 0, "", "09:30:00"},
		{"interval does not drift", "every 1m", "09:00:00", "09:01:02", true, 0, "", "09:01:00"},
		{"interval follows its timer", "every 1m", "09:00:00", "09:01:30", true, 0, "", "09:01:30"},
		{"interval on time after a late run", "every 15m", "09:15:06", "09:30:00", true, 6 * time.Second, "", "09:30:06"},
		{"interval after sleep", "every 10s", "09:00:00", "09:00:35", true, 0, "09:00:10", "09:00:35"},
		{"interval and clock set back", "every 1m", "10:00:00", "09:00:00", false, 0, "", "09:00:00"},
	} {
		got := parse(t, c.schedule).Wake(clock(c.handled), clock(c.now))
		if got.Run != c.run || got.Wait != c.wait || !got.Missed.Equal(clock(c.missed)) || !got.Handled.Equal(clock(c.stored)) {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
	for _, c := range []struct{ schedule, handled, end, stored, skipped string }{
		{"@hourly", "09:00:00", "09:59:00", "09:00:00", ""},
		{"@hourly", "09:00:00", "11:10:00", "11:10:00", "10:00:00"},
		{"every 10m", "09:03:00", "09:28:00", "09:23:00", "09:13:00"},
	} {
		s := parse(t, c.schedule)
		stored, skipped := s.Skip(clock(c.handled), clock(c.end))
		if !stored.Equal(clock(c.stored)) || !skipped.Equal(clock(c.skipped)) || s.Wake(stored, clock(c.end)).Run {
			t.Errorf("%+v: got %v and %v", c, stored, skipped)
		}
	}
}

func TestCallerZone(t *testing.T) {
	for tz, want := range map[string]string{
		"Europe/Berlin": "Europe/Berlin", ":UTC": "UTC", "/usr/share/zoneinfo/Asia/Tokyo": "Asia/Tokyo",
		"": "", ":/etc/localtime": "", "CET-1CEST,M3.5.0,M10.5.0/3": "", "No/Where": "", "Local": "",
	} {
		if t.Setenv("TZ", tz); CallerZone() != want {
			t.Errorf("TZ=%s: got %q, want %q", tz, CallerZone(), want)
		}
	}
}
