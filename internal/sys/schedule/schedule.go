// Package schedule parses cron expressions and intervals, computes their run times, and translates
// them for systemd and launchd. It accepts only what means the same under both.
package schedule

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	cron "github.com/netresearch/go-cron"
)

const (
	// maxEntries limits a plist, which needs one entry for each combination of values.
	maxEntries = 1000
	day        = 24 * time.Hour
	examples   = `write five cron fields such as "30 2 * * *", a name such as "@daily", or an interval such as "every 15m"`
)

// Schedule is a set of times on the clock, or an interval. Equal schedules compare equal.
type Schedule struct {
	// Every is the interval, in whole seconds. It is zero for a cron expression.
	Every time.Duration

	minutes, hours, days, months, weekdays field
}

// Parse reads five cron fields, a name such as "@daily", or "every DURATION".
func Parse(text string) (Schedule, error) {
	words := strings.Fields(text)
	var (
		s   Schedule
		err = checkForm(words)
	)
	if err == nil && words[0] == "every" {
		s.Every, err = parseInterval(strings.Join(words[1:], ""))
	} else if err == nil {
		s, err = parseCron(strings.Join(words, " "))
	}
	if err != nil {
		return Schedule{}, fmt.Errorf("%.100q %w", text, err)
	}
	return s, nil
}

// checkForm explains the forms that other schedulers accept.
func checkForm(words []string) error {
	isWildcard := func(word string) bool { return word == "*" || word == "?" }
	switch {
	case len(words) == 0:
		return errors.New("is empty; " + examples)
	case strings.HasPrefix(words[0], "TZ="), strings.HasPrefix(words[0], "CRON_TZ="):
		return errors.New("names a time zone, which launchd does not support; remove it and use local time")
	case words[0] == "@reboot":
		return errors.New(`is not a time; to run something at login, install a daemon with restart = "never"`)
	case strings.HasPrefix(words[0], "@every"):
		return errors.New(`is not a schedule; write an interval without the @, such as "every 15m"`)
	case words[0] == "every", len(words) == 1 && words[0][0] == '@':
		return nil
	case len(words) == 6 || len(words) == 7:
		return fmt.Errorf(`has %d fields, but launchd has no seconds, years or time zones; write minute, hour, day, month and weekday, or an interval such as "every 30s"`, len(words))
	case len(words) != 5:
		return errors.New("is not a schedule; " + examples)
	case !isWildcard(words[2]) && !isWildcard(words[4]):
		return errors.New("sets both a day of the month and a weekday, which means either of them to launchd and both to systemd; set one of them to *, or use two tasks")
	case strings.Contains(strings.Join(words, " "), "*-"): // the parser would ignore what follows
		return errors.New("has a range that starts with *; write a number in its place")
	case strings.ContainsAny(words[2], "LW") || strings.ContainsAny(words[4], "L#"):
		return errors.New("uses L, W or #, which launchd cannot express; list the days, and let the command check the date")
	}
	return nil
}

func parseInterval(text string) (time.Duration, error) {
	every, err := time.ParseDuration(text)
	if days, ok := strings.CutSuffix(text, "d"); ok {
		var n uint64
		n, err = strconv.ParseUint(days, 10, 16)
		every = time.Duration(n) * day
	}
	switch {
	case err != nil:
		return 0, errors.New(`has no valid interval; write one such as "every 30s", "every 15m", "every 1h30m" or "every 7d"`)
	case every < time.Second || every%time.Second != 0:
		return 0, errors.New("is not a positive number of whole seconds, which launchd requires; use 1s or more")
	case every > 366*day:
		return 0, errors.New(`is longer than a year; use a shorter interval, or "@yearly"`)
	}
	return every, nil
}

func parseCron(text string) (Schedule, error) {
	parsed, err := cron.ParseStandard(text)
	spec, ok := parsed.(*cron.SpecSchedule)
	switch {
	case !ok && text[0] == '@':
		return Schedule{}, errors.New("is not known; use @hourly, @daily, @weekly, @monthly or @yearly")
	case !ok:
		return Schedule{}, fmt.Errorf("is not a cron expression: %w; the fields are minute, hour, day, month and weekday", err)
	}
	s := Schedule{
		minutes:  newField(spec.Minute, 0, 59),
		hours:    newField(spec.Hour, 0, 23),
		days:     newField(spec.Dom, 1, 31),
		months:   newField(spec.Month, 1, 12),
		weekdays: newField(spec.Dow, 0, 6),
	}
	if s.Next(time.Unix(0, 0).UTC()).IsZero() {
		return Schedule{}, errors.New("never comes, because no date matches it; check the day and the month")
	}
	entries := 1
	for _, f := range s.plistFields() {
		entries *= len(f.values())
	}
	if entries > maxEntries {
		return Schedule{}, fmt.Errorf(`needs %d entries in a launchd plist, and the limit is %d; use * in more fields, or an interval such as "every 5m"`, entries, maxEntries)
	}
	return s, nil
}

// Next returns the first run after t, in t's time zone. A time that the clock skips in spring has no
// run. A time that it shows twice in autumn has a run only the first time.
func (s Schedule) Next(t time.Time) time.Time {
	if s.Every > 0 {
		return t.Add(s.Every)
	}
	// Dates are counted in UTC, where every day has 24 hours. February 29 can be eight years away.
	date := time.Date(t.Year(), t.Month(), t.Day(), 0, 0, 0, 0, time.UTC)
	for end := date.AddDate(9, 0, 0); date.Before(end); date = date.Add(day) {
		if !s.months.has(int(date.Month())) || !s.days.has(date.Day()) || !s.weekdays.has(int(date.Weekday())) {
			continue
		}
		for _, hour := range s.hours.values() {
			for _, minute := range s.minutes.values() {
				clock := date.Add(time.Duration(hour)*time.Hour + time.Duration(minute)*time.Minute)
				if run := firstShowing(clock, t.Location()); run.After(t) {
					return run
				}
			}
		}
	}
	return time.Time{}
}

// firstShowing returns the first moment at which the zone's clock shows what clock shows in UTC, or
// zero if it never does. time.Date does not say which moment it picks when there are two.
func firstShowing(clock time.Time, zone *time.Location) time.Time {
	for _, near := range []time.Duration{-day, day} {
		_, offset := clock.Add(near).In(zone).Zone()
		moment := clock.Add(-time.Duration(offset) * time.Second).In(zone)
		if _, actual := moment.Zone(); actual == offset {
			return moment
		}
	}
	return time.Time{}
}

// field is a set of values from low to high.
type field struct {
	bits      uint64
	low, high int
}

func newField(bits uint64, low, high int) field {
	return field{bits & (1<<(high+1) - 1<<low), low, high}
}

func (f field) has(value int) bool { return f.bits&(1<<value) != 0 }

func (f field) isFull() bool { return f == newField(^uint64(0), f.low, f.high) }

func (f field) values() (values []int) {
	for value := f.low; value <= f.high; value++ {
		if f.has(value) {
			values = append(values, value)
		}
	}
	return values
}
