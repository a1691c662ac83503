package schedule

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// OnCalendar returns a cron expression in the syntax of systemd.time(7).
func (s Schedule) OnCalendar() string {
	text := fmt.Sprintf("*-%s-%s %s:%s:00", s.months.list(), s.days.list(), s.hours.list(), s.minutes.list())
	if s.weekdays.isFull() {
		return text
	}
	// No ranges: systemd's week starts on Monday, and cron's on Sunday.
	var names []string
	for _, weekday := range s.weekdays.values() {
		names = append(names, time.Weekday(weekday).String()[:3])
	}
	return strings.Join(names, ",") + " " + text
}

// list writes consecutive values as a range.
func (f field) list() string {
	if f.isFull() {
		return "*"
	}
	var parts []string
	for values := f.values(); len(values) > 0; {
		n := 1
		for n < len(values) && values[n] == values[0]+n {
			n++
		}
		part := fmt.Sprintf("%02d", values[0])
		if n > 1 {
			part += fmt.Sprintf("..%02d", values[n-1])
		}
		parts, values = append(parts, part), values[n:]
	}
	return strings.Join(parts, ",")
}

// CalendarEntries returns a cron expression as the entries of launchd's StartCalendarInterval. An
// entry has one value for each key, and a missing key matches every value.
func (s Schedule) CalendarEntries() []map[string]int {
	entries, fields := []map[string]int{{}}, s.plistFields()
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		var expanded []map[string]int
		for _, entry := range entries {
			for _, value := range fields[key].values() {
				entry[key] = value
				expanded = append(expanded, maps.Clone(entry))
			}
		}
		entries = expanded
	}
	return entries
}

// plistFields returns the fields that need a key in the plist.
func (s Schedule) plistFields() map[string]field {
	fields := map[string]field{"Minute": s.minutes, "Hour": s.hours, "Day": s.days, "Month": s.months, "Weekday": s.weekdays}
	maps.DeleteFunc(fields, func(_ string, f field) bool { return f.isFull() })
	return fields
}
