// Package units turns a Spec into systemd units, and drives the user's manager.
//
// It promises that:
//
//   - Arguments, variables and paths reach the process byte for byte, through
//     unit files and transient units alike, or are refused before anything is
//     written.
//   - A Spec's command, directory and environment appear in no unit, where other
//     users could read them.
//   - A start returns once the service is ready, and one that fails is not retried.
//
// [Render] works on any system. To install, start or stop a daemon, whatever
// manages it, use package supervisor.
package units

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
)

// marker is the first line of every rendered file.
const marker = "# Written by toolctl, which replaces it. Keep changes in a drop-in: systemctl edit."

const environmentAdvice = "# A variable set in a drop-in reaches the program only if session_env names it. Otherwise use env or env_file."

// grace lets the process's own timeouts, which can say more, expire before the
// manager's.
const grace = 5 * time.Second

// Service is a daemon as systemd is asked to run it.
type Service struct {
	// Spec gives the name, sockets, policies, timeouts, limits and extra
	// directives. It has to be valid, though its command, directory and
	// environment are left to Argv.
	Spec toolctl.Spec
	// Argv is run from "/", and reports readiness with sd_notify, as "toolctl run"
	// and package daemon do. Argv[0] is absolute. Exit status 69 means "failed,
	// do not restart". For a scheduled task, the timer runs it once at each wake-up.
	Argv []string
	// Env is set in the unit, so it must hold no secret. TOOLCTL_MANAGER
	// defaults to "systemd:UNIT".
	Env map[string]string
	// System selects units for the system's manager rather than a user's.
	System bool
	// User is the account that a System service runs as. Empty selects root.
	User string
	// TimeZone is that of a task's schedule, such as "Europe/Berlin". Empty selects the machine's.
	TimeZone string
}

// File is a file for a service manager's directory.
type File struct {
	Name    string
	Content []byte
}

// Name returns the name of a Spec's installed service, "APP-ID.service". Each
// of its sockets is "APP-ID.SOCKET.socket".
func Name(spec toolctl.Spec) string { return identifier(spec) + ".service" }

func identifier(spec toolctl.Spec) string { return spec.App + "-" + spec.ID() }

func socketUnit(service, socket string) string {
	return strings.TrimSuffix(service, ".service") + "." + socket + ".socket"
}

// Render returns the service's file, followed by one for each socket, or by a scheduled task's
// timer. Equal services give equal bytes.
func Render(s Service) ([]File, error) {
	s.Spec = s.Spec.WithDefaults()
	name := Name(s.Spec)
	if err := s.check(); err != nil {
		return nil, err
	}
	if s.Spec.Scheduled() {
		return s.renderScheduled(name), nil
	}
	service := s.service(name)
	s.addNeeds(service)
	service.add("Service", s.writableState(!s.System)...)
	if s.User != "" {
		service.add("Service", line("User", s.User))
	}
	if s.Spec.Autostart == toolctl.AutostartLogin {
		target := "default.target"
		if s.System {
			target = "multi-user.target"
		}
		service.add("Install", line("WantedBy", target))
	}
	var sockets []File
	for _, socketName := range s.Spec.SocketNames() {
		socket := s.socket(socketUnit(name, socketName), socketName)
		socket.add("Socket", line("Service", name))
		if s.User != "" {
			socket.add("Socket", line("SocketUser", s.User))
		}
		if s.System {
			socket.add("Socket", freeBind(s.Spec.Sockets[socketName])...)
		}
		if s.Spec.Autostart != toolctl.AutostartNever {
			socket.add("Install", line("WantedBy", "sockets.target"))
		}
		socket.passThrough(s.Spec, "Socket")
		sockets = append(sockets, socket.file())

		service.require(socket.name)
		service.add("Service", line("Sockets", socket.name))
		service.add("Install", line("Also", socket.name))
	}
	service.passThrough(s.Spec, "Unit", "Service", "Install")
	return append([]File{service.file()}, sockets...), nil
}

func (s Service) addNeeds(service *definition) {
	for _, need := range s.Spec.Needs {
		// Requires= would stop this daemon whenever the needed one is stopped
		// to be replaced.
		needed := Name(toolctl.Spec{App: s.Spec.App, Name: need.Name, Project: need.Project})
		service.add("Unit", line("Wants", needed), line("After", needed))
	}
}

// service returns what an installed and a transient service have in common.
func (s Service) service(name string) *definition {
	spec := s.Spec
	description := cmp.Or(spec.Description, spec.App+" daemon "+spec.Name)
	if spec.Project != "" {
		description += " (" + spec.Project + ")"
	}
	// A keeper takes the usual signals, and passes on the Spec's.
	stop, reload, restart := syscall.SIGTERM, syscall.SIGHUP, string(toolctl.RestartOnFailure)
	if spec.Native {
		stop, reload, restart = spec.StopSignal, spec.ReloadSignal, string(spec.Restart)
		if spec.Restart == toolctl.RestartNever {
			restart = "no"
		}
	}
	env := map[string]string{"TOOLCTL_MANAGER": "systemd:" + name}
	maps.Copy(env, s.Env)

	d := &definition{name: name}
	// Restarts by hand count toward the start limit, and reaching it closes the sockets.
	d.add("Unit", describe(description), duration("StartLimitInterval", 0))
	d.add("Service",
		word("Type", "notify"),
		word("NotifyAccess", "main"),
		command("ExecStart", s.Argv),
		reloadWith(reload),
		word("WorkingDirectory", "/"),
	)
	d.add("Service", environment(env)...)
	d.add("Service",
		word("Restart", restart),
		duration("Restart", 20*time.Millisecond),
		// Beside 69, these are how a shell and systemd say that the program cannot be run.
		statuses("RestartPreventExitStatus", 69, 126, 127, 203),
		duration("TimeoutStart", spec.StartTimeout+grace),
		duration("TimeoutStop", spec.StopTimeout+grace),
		word("KillMode", "mixed"),
		typed("KillSignal", unix.SignalName(stop), int32(stop)),
		word("StandardOutput", "journal"),
		word("StandardError", "journal"),
		word("SyslogIdentifier", identifier(spec)),
	)
	if !spec.Native {
		d.add("Service", word("OOMPolicy", "continue")) // the keeper restarts its program
	} else if spec.Watchdog > 0 {
		d.add("Service", duration("Watchdog", spec.Watchdog))
	}
	d.add("Service", limits(spec.Limits)...)
	d.add("Service", s.pauseAfterFailedLaunch()...)
	d.add("Service", s.retryShellFailures()...)
	return d
}

// reloadWith uses the shell's own kill, since NixOS has no /bin/kill.
func reloadWith(signal syscall.Signal) directive {
	return shell("ExecReload", "", "kill -s "+strings.TrimPrefix(unix.SignalName(signal), "SIG")+" $MAINPID")
}

func limits(l toolctl.Limits) (out []directive) {
	if l.Memory > 0 {
		out = append(out, typed("MemoryMax", fmt.Sprint(l.Memory), uint64(l.Memory)))
	}
	if l.CPU > 0 {
		percent := max(1, uint64(math.Round(l.CPU*100)))
		out = append(out, line("CPUQuota", fmt.Sprintf("%d%%", percent), prop("CPUQuotaPerSecUSec", percent*10_000)))
	}
	if n := l.OpenFiles; n > 0 {
		out = append(out, line("LimitNOFILE", fmt.Sprint(n), prop("LimitNOFILE", n), prop("LimitNOFILESoft", n)))
	}
	return out
}

// socket returns what an installed and a transient socket have in common. It
// depends on as little as it can, since a socket must close to be changed.
func (s Service) socket(unit, name string) *definition {
	address := s.Spec.Sockets[name]
	kind := "Stream"
	if address.Network() == "udp" {
		kind = "Datagram"
	}
	d := &definition{name: unit}
	d.add("Unit", describe("Socket "+name+" of "+identifier(s.Spec)), duration("StartLimitInterval", 0))
	d.add("Socket",
		line("Listen"+kind, escapeSpecifiers(address.String()), prop("Listen", []listener{{kind, address.String()}})),
		word("FileDescriptorName", name),
		duration("TriggerLimitInterval", 0), // quick idle exits would reach it
	)
	if address.Network() == "unix" {
		d.add("Socket", typed("SocketMode", "0600", uint32(0o600)), typed("RemoveOnStop", "yes", true))
		if !s.System { // there root owns the directories, and User must get through
			d.add("Socket", typed("DirectoryMode", "0700", uint32(0o700)))
		}
	}
	return d
}
