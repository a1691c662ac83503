package toolctl

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"
)

// Task describes a command that ends. With Creates it is due while that path is
// missing, or was made by a run that did not succeed. With the Spec's Watch it is
// due until it has succeeded with its present key, after the tasks that it needs.
// With neither it is due whenever something that needs it is launched.
type Task struct {
	// Creates is the absolute path of something that the task makes.
	Creates string `json:"creates,omitempty"`
	// Timeout ends a run as a failure. Zero is never.
	Timeout time.Duration `json:"timeout,omitempty"`
	// Schedule is five cron fields, a name such as "@daily", or an interval such as "every 15m", in
	// local time. Starting or installing the task then arms a timer, and does not run it.
	Schedule string `json:"schedule,omitempty"`
}

// RunsAtEachLaunch reports whether the Spec is a task with neither Creates nor
// Watch, which runs whenever something that needs it is launched.
func (s Spec) RunsAtEachLaunch() bool {
	return s.Task != nil && s.Task.Creates == "" && len(s.Watch) == 0
}

func (v *validator) exports(s Spec) {
	for _, name := range slices.Sorted(maps.Keys(s.Exports)) {
		v.check("exports."+name, cmp.Or(checkVariable(name), checkText(s.Exports[name])))
		v.refuse("exports."+name, s.Port == Port{} && strings.Contains(s.Exports[name], "{port}"), `uses {port} but there is no port; add port = "auto"`)
	}
}

func (v *validator) task(s Spec) {
	if s.Task == nil {
		return
	}
	if s.Task.Creates != "" {
		v.check("creates", checkPath(s.Task.Creates))
	}
	v.refuse("timeout", s.Task.Timeout < 0, "cannot be negative; give a value above zero, or leave it out")
	const onlyDaemons = "is for a daemon, and a task is a command that ends; remove it"
	v.refuse("native", s.Native, onlyDaemons)
	v.refuse("overlap", s.Overlap, onlyDaemons)
	v.refuse("port", s.Port != Port{}, onlyDaemons)
	v.refuse("sockets", len(s.Sockets) > 0, onlyDaemons)
	v.refuse("ready", s.Ready.Kind != ProbeStarted, onlyDaemons)
	v.refuse("health", s.Health.Probe.Kind != "", onlyDaemons)
	v.refuse("watchdog", s.Watchdog != 0, onlyDaemons)
	v.refuse("restart", s.Restart == RestartAlways, onlyDaemons)
}
