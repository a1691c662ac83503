package sdunit

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

// Status is what the manager knows of a service.
type Status struct {
	// Load is "loaded", "not-found", "masked", "bad-setting" and so on.
	Load string
	// Active is "inactive", "activating", "active", "reloading", "deactivating"
	// or "failed". A start that waits for its turn counts as "activating".
	Active    string
	Transient bool
	// Outdated says that its files have changed since the manager read them.
	Outdated bool
	PID      int
	// Exit says how the last run ended, such as "exited with status 3".
	Exit string
	// Run is different for each run, and zero if none is remembered.
	Run     uint64
	Sockets []Socket

	env []string
}

// Socket is a socket unit that activates a service.
type Socket struct {
	Unit      string
	Address   string
	Listening bool
}

// Busy reports whether the service has a process or is about to.
func (s Status) Busy() bool { return s.Active != "inactive" && s.Active != "failed" }

// Listening reports whether the service has sockets, and all of them listen.
func (s Status) Listening() bool {
	return len(s.Sockets) > 0 && !slices.ContainsFunc(s.Sockets, func(s Socket) bool { return !s.Listening })
}

// Variable returns the value that the unit gives a variable.
func (s Status) Variable(name string) string {
	for _, assignment := range slices.Backward(s.env) {
		if value, ok := strings.CutPrefix(assignment, name+"="); ok {
			return value
		}
	}
	return ""
}

// Status starts nothing. An unknown unit is no error: its Load is "not-found".
func (m *Manager) Status(ctx context.Context, unit string) (Status, error) {
	p, err := m.properties(ctx, unit)
	if err != nil {
		return Status{}, err
	}
	status := Status{
		Load:      value[string](p, "LoadState"),
		Active:    value[string](p, "ActiveState"),
		Transient: value[bool](p, "Transient"),
		Outdated:  value[bool](p, "NeedDaemonReload"),
		PID:       int(value[uint32](p, "MainPID")),
		Exit:      p.exit(),
		Run:       value[uint64](p, "ExecMainStartTimestampMonotonic"),
		env:       value[[]string](p, "Environment"),
	}
	if job := value[[]any](p, "Job"); !status.Busy() && len(job) > 0 && job[0] != uint32(0) {
		status.Active = "activating"
	}
	for _, trigger := range slices.Sorted(slices.Values(value[[]string](p, "TriggeredBy"))) {
		if !strings.HasSuffix(trigger, ".socket") {
			continue
		}
		p, err := m.properties(ctx, trigger)
		if err != nil {
			return Status{}, err
		}
		socket := Socket{Unit: trigger, Listening: value[string](p, "ActiveState") == "active"}
		if listen := value[[][]any](p, "Listen"); len(listen) > 0 && len(listen[0]) == 2 {
			socket.Address, _ = listen[0][1].(string)
		}
		status.Sockets = append(status.Sockets, socket)
	}
	return status, nil
}

type properties map[string]dbus.Variant

// properties takes them all in one call, so that they describe one moment.
func (m *Manager) properties(ctx context.Context, unit string) (properties, error) {
	var all map[string]dbus.Variant
	if err := m.call(ctx, message(systemdName, unitPath(unit), propertiesName, "GetAll", ""), &all); err != nil {
		return nil, fmt.Errorf("ask systemd about %s: %w", unit, err)
	}
	return all, nil
}

// value returns zero for a property that this version of systemd lacks.
func value[T any](p properties, name string) T {
	v, _ := p[name].Value().(T)
	return v
}

func (p properties) exit() string {
	const exited, killed, dumped = 1, 2, 3 // si_code of SIGCHLD
	status := value[int32](p, "ExecMainStatus")
	switch value[int32](p, "ExecMainCode") {
	case exited:
		return fmt.Sprintf("exited with status %d", status)
	case killed, dumped:
		return "was killed by " + cmp.Or(unix.SignalName(syscall.Signal(status)), fmt.Sprintf("signal %d", status))
	}
	return ""
}
