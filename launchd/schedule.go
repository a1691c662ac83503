package launchd

import (
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
)

// addSchedule makes launchd start the job at a task's times, and never because it has exited.
// RunAtLoad stays, so that the process can make up for a slot that passed while the machine was off.
func addSchedule(keys dict, text string) error {
	parsed, err := schedule.Parse(text)
	if err != nil {
		return &toolctl.SpecError{Key: "schedule", Err: err}
	}
	delete(keys, "KeepAlive")
	if parsed.Every == 0 {
		keys["StartCalendarInterval"] = parsed.CalendarEntries()
		return nil
	}
	keys["StartInterval"] = int64(parsed.Every / time.Second)
	if parsed.Every > time.Hour {
		// launchd drops an interval that ends in sleep, but starts a calendar job on waking.
		keys["StartCalendarInterval"] = []map[string]int{{"Minute": 0}}
	}
	return nil
}
