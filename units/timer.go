package units

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
)

// TimerName returns the name of the timer that starts a scheduled task's service.
func TimerName(service string) string { return strings.TrimSuffix(service, ".service") + ".timer" }

func isTimer(unit string) bool { return strings.HasSuffix(unit, ".timer") }

// These mirror the manager's D-Bus structures.
type (
	calendarTimer  struct{ Base, Calendar string }
	monotonicTimer struct {
		Base         string
		Microseconds uint64
	}
)

// renderScheduled returns the files of a scheduled task. Only the timer is enabled.
func (s Service) renderScheduled(name string) []File {
	service, timer := s.scheduled(name, true)
	// A user's task starts its needs itself, and only if it is due. A system service may not.
	if s.System {
		s.addNeeds(service)
	}
	if s.User != "" {
		service.add("Service", line("User", s.User))
	}
	service.passThrough(s.Spec, "Unit", "Service")
	timer.add("Install", line("WantedBy", "timers.target"))
	timer.passThrough(s.Spec, "Install")
	return []File{service.file(), timer.file()}
}

// armTransientTimer makes a scheduled task's timer and service, and starts the timer.
func (m *Manager) armTransientTimer(ctx context.Context, unit string, s Service, lazy bool) error {
	if !lazy {
		return errors.New("a scheduled task is started by its timer; arm it instead")
	}
	service, timer := s.scheduled(unit, false)
	service.keepCommandAtReload(s.Argv)
	service.passThrough(s.Spec, "Unit", "Service")
	err := m.create(ctx, []*definition{timer, service})
	if bus.IsError(err, "UnitExists") { // by an earlier call
		return m.Arm(ctx, unit)
	}
	return err
}

// scheduled returns what the installed and the transient units of a scheduled task have in common.
func (s Service) scheduled(name string, installed bool) (service, timer *definition) {
	spec := s.Spec
	description := cmp.Or(spec.Description, spec.App+" task "+spec.Name)
	if spec.Project != "" {
		description += " (" + spec.Project + ")"
	}
	env := map[string]string{"TOOLCTL_MANAGER": "systemd:" + name, instance.EnvSchedule: spec.Task.Schedule}
	if s.TimeZone != "" {
		env[instance.EnvTimeZone] = s.TimeZone
	}
	maps.Copy(env, s.Env)

	// A short interval would reach the start limit, which stops the timer.
	service = &definition{name: name}
	service.add("Unit", describe(description), duration("StartLimitInterval", 0))
	service.add("Service", word("Type", "oneshot"), command("ExecStart", s.Argv), word("WorkingDirectory", "/"))
	service.add("Service", environment(env)...)
	service.add("Service",
		duration("TimeoutStop", spec.StopTimeout+grace),
		word("KillMode", "mixed"),
		word("SyslogIdentifier", identifier(spec)),
		word("OOMPolicy", "continue"), // so that the result of the run is recorded
	)
	service.add("Service", limits(spec.Limits)...)
	service.add("Service", s.writableState(installed && !s.System)...)

	timer = &definition{name: TimerName(name)}
	timer.add("Unit", describe("Schedule of "+identifier(spec)))
	timer.add("Timer", s.triggers(installed)...)
	timer.add("Timer", duration("Accuracy", time.Millisecond)) // the default is a minute, and an interval would drift by it
	timer.passThrough(spec, "Timer")
	return service, timer
}

func (s Service) triggers(installed bool) []directive {
	parsed, _ := schedule.Parse(s.Spec.Task.Schedule) // check has validated it
	if parsed.Every > 0 {
		return []directive{
			// OnUnitActiveSec counts only once the service has started, so it starts with the timer and
			// finds nothing due, or a slot that was missed. OnActiveSec would fire again at each reload.
			monotonic("OnStartup", time.Microsecond),
			monotonic("OnUnitActive", parsed.Every),
			// That clock stops while the machine sleeps. Waking up counts as a change of the clock.
			line("OnClockChange", "yes"),
		}
	}
	calendar := strings.TrimSpace(parsed.OnCalendar() + " " + s.TimeZone)
	triggers := []directive{line("OnCalendar", calendar, prop("TimersCalendar", []calendarTimer{{"OnCalendar", calendar}}))}
	if installed { // a transient timer would leave its stamp file behind at a reboot
		triggers = append(triggers, line("Persistent", "true"))
	}
	return triggers
}

// restartInterval makes a timer that has just been started count its interval from now. It counts
// from the service's last start, which may have been long before the timer was stopped.
func (m *Manager) restartInterval(ctx context.Context, service string) error {
	p, err := m.bus.Properties(ctx, TimerName(service))
	if err != nil || len(bus.Value[[][]any](p, "TimersMonotonic")) == 0 || bus.Value[uint64](p, "LastTriggerUSecMonotonic") != 0 {
		return err
	}
	return m.bus.Call(ctx, func(ctx context.Context, c *bus.Conn) error {
		_, err := startUnit(service)(ctx, c)
		return err
	})
}

// RemoveTimerStamp removes the file in which the manager keeps the last run of a service's timer.
// The manager itself leaves it behind when the timer is removed.
func (m *Manager) RemoveTimerStamp(ctx context.Context, service string) error {
	environment, err := m.list(ctx, "Environment")
	home, data := files.Home(), ""
	for _, assignment := range environment {
		switch name, value, _ := strings.Cut(assignment, "="); name {
		case "HOME":
			home = value
		case "XDG_DATA_HOME":
			data = value
		}
	}
	// "systemctl set-environment" changes that list but not the manager's own directories.
	for _, dir := range []string{data, filepath.Join(home, ".local", "share")} {
		if filepath.IsAbs(dir) {
			err = errors.Join(err, files.Remove(filepath.Join(dir, "systemd", "timers", "stamp-"+TimerName(service))))
		}
	}
	return err
}

func monotonic(stem string, d time.Duration) directive {
	written := duration(stem, d)
	return line(written.Name, written.Value, prop("TimersMonotonic", []monotonicTimer{{written.Name, uint64(d.Microseconds())}}))
}

func checkTimeZone(name string) error {
	if name != "" && !schedule.IsZone(name) {
		return fmt.Errorf(`%q is not a time zone; write one such as "Europe/Berlin"`, name)
	}
	return nil
}
