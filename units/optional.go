package units

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// optional puts a comment above a directive that a running daemon can do without.
// An install that only adds or changes such directives restarts nothing, so every
// directive that a later version adds to existing units has to be one.
func optional(comment string, d directive) directive {
	d.comment = comment
	return d
}

// pauseAfterFailedLaunch sets the pace of a unit whose process cannot run, and so
// cannot back off by itself. systemd's own limits would close the sockets for good,
// and a long RestartSec= would delay the restart after every crash.
func (s Service) pauseAfterFailedLaunch() []directive {
	cases := `success:* | *:0 | *:69 | *:75 | *:KILL | *:TERM) ;; *) sleep 2`
	if s.Spec.Native { // it has exit statuses of its own; these are the shell's and systemd's
		cases = `success:*) ;; *: | *:12[67] | *:2[0-4]?) sleep 2`
	}
	cases = `exit-code:0) sleep 2 ;; ` + cases // another of the unit's commands has failed
	prefix := "-+"                             // it has to run even if the sandbox cannot be set up
	if s.System {
		prefix = "-" // there "+" would run it as root
	}
	pause := shell("ExecStopPost", prefix, `case $SERVICE_RESULT:$EXIT_STATUS in `+cases+` ;; esac`)
	if len(s.Spec.Systemd["Service"]) > 0 {
		pause.properties = nil // there may be a sandbox, and there is a drop-in anyway
	}
	out := []directive{optional("Pause after a launch that fails early.", pause)}
	if s.passesThrough(func(key string) bool {
		return key == "EnvironmentFile" || key == "User" || key == "Group" || strings.HasPrefix(key, "LoadCredential")
	}) {
		out = append(out, optional("A setting below can keep that pause from running too.", duration("Restart", 2*time.Second)))
	}
	return out
}

// retryShellFailures keeps a native daemon that is never to give up from ending
// for good when a wrapper or the loader misses a file.
func (s Service) retryShellFailures() []directive {
	if !s.Spec.Native || s.Spec.Restart != toolctl.RestartAlways {
		return nil
	}
	return []directive{
		optional("It is restarted even if its program cannot be run.", statuses("RestartPreventExitStatus")),
		optional("Only toolctl's own status prevents that.", statuses("RestartPreventExitStatus", 69)),
	}
}

// writableState keeps the state directory writable under a read-only sandbox.
func (s Service) writableState(create bool) (out []directive) {
	dir := s.Env[instance.EnvInstance]
	if dir == "" || !s.passesThrough(func(key string) bool { return key == "ProtectHome" || key == "ProtectSystem" || key == "ReadOnlyPaths" }) {
		return nil
	}
	if create {
		mkdir := command("ExecStartPre", []string{"/bin/sh", "-c", `umask 077 && mkdir -p "$0"`, dir})
		out = append(out, optional("Create the state directory outside the sandbox.", line(mkdir.Name, "-+"+mkdir.Value)))
	}
	return append(out, optional("The daemon's lock and log are here.", line("ReadWritePaths", quote("-"+dir))))
}

func (s Service) passesThrough(match func(key string) bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(s.Spec.Systemd["Service"])), match)
}

// freeBind lets a system socket bind at boot, before an interface has its address.
func freeBind(address toolctl.Address) []directive {
	if ip, err := address.AddrPort(); err != nil || ip.Addr().IsUnspecified() || ip.Addr().IsLoopback() {
		return nil
	}
	return []directive{optional("At boot the address may not be assigned yet.", line("FreeBind", "yes"))}
}
