package toolctl

import "github.com/toolctl-dev/toolctl/internal/sys/schedule"

// Scheduled reports whether the Spec is a task with a schedule.
func (s Spec) Scheduled() bool { return s.Task != nil && s.Task.Schedule != "" }

func (v *validator) schedule(s Spec) {
	if s.Scheduled() {
		_, err := schedule.Parse(s.Task.Schedule)
		v.check("schedule", err)
	}
}
