package units

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Status is what the manager knows of a service.
type Status struct {
	// Load is "loaded", "not-found", "masked", "bad-setting" and so on.
	Load string
	// Active is "inactive", "activating", "active", "reloading", "deactivating"
	// or "failed". A start that waits for its turn counts as "activating".
	Active string
	// Listening says that it has sockets, and that all of them listen. For a scheduled task it
	// says that the timer is active.
	Listening bool
	// PID is zero while there is no process.
	PID int
	// Exit says how the last run ended, such as "exited with status 3".
	Exit string
	// LaunchError says why systemd could not run its process the last time it tried.
	LaunchError string
	// Transient says that it was made without a unit file.
	Transient bool
	// Outdated says that its files have changed since the manager read them.
	Outdated bool
	// Instance is the TOOLCTL_INSTANCE that the unit sets: its state directory.
	Instance string
}

// Busy reports whether the service has a process or is about to.
func (s Status) Busy() bool { return s.Active != "inactive" && s.Active != "failed" }

// Socket is a unit that activates a service: a socket, or a timer, which has no Address.
type Socket struct {
	Unit      string
	Address   string
	Listening bool
}

func listening(s Socket) bool { return s.Listening }

// Status starts nothing. An unknown unit is no error: its Load is "not-found".
func (m *Manager) Status(ctx context.Context, unit string) (Status, error) {
	status, _, err := m.Inspect(ctx, unit)
	return status, err
}

// Inspect is Status together with the service's sockets.
func (m *Manager) Inspect(ctx context.Context, unit string) (status Status, sockets []Socket, err error) {
	p, err := m.bus.Properties(ctx, unit)
	if err != nil {
		return Status{}, nil, err
	}
	status = statusOf(p)
	for _, trigger := range slices.Sorted(slices.Values(bus.Value[[]string](p, "TriggeredBy"))) {
		if !strings.HasSuffix(trigger, ".socket") && !isTimer(trigger) {
			continue
		}
		if p, err = m.bus.Properties(ctx, trigger); err != nil {
			return Status{}, nil, err
		}
		socket := Socket{Unit: trigger, Listening: bus.Value[string](p, "ActiveState") == "active"}
		if listen := bus.Value[[][]any](p, "Listen"); len(listen) > 0 && len(listen[0]) == 2 {
			socket.Address, _ = listen[0][1].(string)
			if listen[0][0] == "Datagram" && !strings.HasPrefix(socket.Address, "/") {
				socket.Address = "udp://" + socket.Address
			}
		}
		status.Listening = socket.Listening && (status.Listening || sockets == nil)
		sockets = append(sockets, socket)
	}
	return status, sockets, nil
}

func statusOf(p bus.Properties) Status {
	status := Status{
		Load:        bus.Value[string](p, "LoadState"),
		Active:      bus.Value[string](p, "ActiveState"),
		Transient:   bus.Value[bool](p, "Transient"),
		Outdated:    bus.Value[bool](p, "NeedDaemonReload"),
		PID:         int(bus.Value[uint32](p, "MainPID")),
		Exit:        exit(p),
		LaunchError: launchError(p),
	}
	if !status.Busy() && p.JobID() != 0 {
		status.Active = "activating"
	}
	for _, assignment := range bus.Value[[]string](p, "Environment") {
		if dir, ok := strings.CutPrefix(assignment, instance.EnvInstance+"="); ok {
			status.Instance = dir
		}
	}
	return status
}

func launchError(p bus.Properties) string {
	result, status := bus.Value[string](p, "Result"), bus.Value[int32](p, "ExecMainStatus")
	started := bus.Value[uint64](p, "ExecMainStartTimestampMonotonic")
	if text := bus.Value[string](p, "StatusText"); strings.HasPrefix(text, instance.NoStateStatus) && (result != "success" || bus.Value[uint32](p, "MainPID") != 0) {
		return text
	}
	if result == "success" || result == "" || started != 0 && bus.Value[uint64](p, "ActiveEnterTimestampMonotonic") > started {
		return "" // it has not failed, or was ready before it did
	}
	// A command is its path, arguments, flag, four times, pid, code and status.
	for _, key := range []string{"ExecStartPre", "ExecStartPost"} {
		for _, c := range bus.Value[[][]any](p, key) {
			if len(c) == 10 && c[2] == false && c[9] != int32(0) {
				code, _ := c[8].(int32)
				status, _ := c[9].(int32)
				return fmt.Sprintf("its %s command %s %s", key, c[0], describeExit(code, status))
			}
		}
	}
	seeJournal := `; see "journalctl --user -u ` + bus.Value[string](p, "Id") + `"`
	switch start := bus.Value[[][]any](p, "ExecStart"); {
	case result == "resources":
		return "systemd cannot prepare its process, as when an EnvironmentFile is missing" + seeJournal
	case result == "exit-code" && bus.Value[int32](p, "ExecMainCode") == 0:
		return "one of its ExecStartPre commands failed"
	case result == "exit-code" && status == 0:
		return "one of its ExecStartPost commands failed"
	case result != "exit-code" || status < 200 || status > 245: // the statuses that systemd reserves
		return ""
	case status == 203 && len(start) > 0 && len(start[0]) > 0:
		return fmt.Sprintf("systemd cannot run %s, which is missing or not executable (status 203)", start[0][0])
	case status == 203:
		return "systemd cannot run its program, which is missing or not executable (status 203)"
	}
	return fmt.Sprintf("systemd cannot apply one of the unit's settings (status %d)", status) + seeJournal
}

func exit(p bus.Properties) string {
	return describeExit(bus.Value[int32](p, "ExecMainCode"), bus.Value[int32](p, "ExecMainStatus"))
}

func describeExit(code, status int32) string {
	const exited, killed, dumped = 1, 2, 3 // si_code of SIGCHLD
	switch code {
	case exited:
		return fmt.Sprintf("exited with status %d", status)
	case killed, dumped:
		return "was killed by " + cmp.Or(unix.SignalName(syscall.Signal(status)), fmt.Sprintf("signal %d", status))
	}
	return ""
}
