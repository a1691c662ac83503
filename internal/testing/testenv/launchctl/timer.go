package main

import (
	"slices"
	"time"
)

// startTimers follows StartInterval and StartCalendarInterval until the job is booted out. A time
// that comes while the job runs is lost. Suspending this process stands for the machine's sleep:
// the intervals that end in it are lost, and the calendar times become one start.
func (j *job) startTimers() {
	if every := time.Duration(j.config.StartInterval) * time.Second; every > 0 {
		j.awaitInterval(time.Now().Add(every), every)
	}
	if j.config.StartCalendarInterval != nil {
		j.awaitCalendar(time.Now().Truncate(time.Minute).Add(time.Minute))
	}
}

func (j *job) awaitInterval(end time.Time, every time.Duration) {
	j.after(time.Until(end), func() {
		if j.leaving {
			return
		}
		late := time.Since(end)
		if late < every {
			j.schedule()
		}
		j.awaitInterval(end.Add(late.Truncate(every)+every), every)
	})
}

func (j *job) awaitCalendar(minute time.Time) {
	j.after(time.Until(minute), func() {
		if j.leaving {
			return
		}
		for ; !minute.After(time.Now()); minute = minute.Add(time.Minute) {
			if slices.ContainsFunc(oneOrMany(j.config.StartCalendarInterval), func(entry any) bool { return matches(entry, minute) }) {
				j.schedule()
			}
		}
		j.awaitCalendar(minute)
	})
}

// matches follows launchd.plist(5): a missing key matches everything, 0 and 7 are Sunday, and
// if both Day and Weekday are given, either is enough.
func matches(entry any, t time.Time) bool {
	keys, _ := entry.(map[string]any)
	is := func(key string, value int) bool { return keys[key] == nil || keys[key] == uint64(value) }
	day, weekday := is("Day", t.Day()), is("Weekday", int(t.Weekday())) || t.Weekday() == time.Sunday && is("Weekday", 7)
	if keys["Day"] != nil && keys["Weekday"] != nil {
		day, weekday = day || weekday, true
	}
	return is("Minute", t.Minute()) && is("Hour", t.Hour()) && is("Month", int(t.Month())) && day && weekday
}
