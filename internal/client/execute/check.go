package execute

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/shell"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Check reports what would keep a launch from being made now, such as a missing
// program, directory or env file. It changes nothing.
func (d *Daemon) Check() error {
	d.warnOfMistakes()
	d.warnOfShell()
	l, err := d.preview(true)
	if err == nil && l.program.Argv != nil {
		d.warnOfMissingProbes(l.program)
		d.warnOfEnvFiles(l.program)
		d.warnOfLoaderVariables(l.program)
	}
	return err
}

// checkUnmanaged refuses what a native daemon can have only from a service manager.
func (d *Daemon) checkUnmanaged(l *launch) error {
	var feature string
	switch {
	case !d.spec.Native || l.Can.Units:
		return nil
	case l.Lazy:
		feature = "a lazy start"
	case d.spec.Idle > 0 && len(d.spec.Sockets) > 0:
		feature = "idle together with sockets"
	case d.spec.Restart == toolctl.RestartAlways:
		feature = `restart = "always"`
	default:
		return nil
	}
	return fmt.Errorf("%s requires systemd or launchd for a native daemon, and this one would run detached; run it under one of them, or do without", feature)
}

func (d *Daemon) warnOfLimits(l *launch) {
	if limits := d.spec.Limits; !l.Can.Limits && (limits.Memory > 0 || limits.CPU > 0) {
		d.opts.Logger.Warn(fmt.Sprintf("the %s backend cannot enforce limits.memory or limits.cpu; only systemd can", l.next.Backend))
	}
	if checker, ok := l.manager.(backend.LimitChecker); ok {
		for _, warning := range checker.Unenforced(d.spec.Limits) {
			d.opts.Logger.Warn(warning)
		}
	}
}

func (d *Daemon) warnOfLogout(ctx context.Context, backend string) {
	if warning := registry.LogoutWarning(ctx, backend); warning != "" {
		d.opts.Logger.Warn(warning)
	}
}

// warnOfUnenforced names what a native daemon does not get from its backend.
func (d *Daemon) warnOfUnenforced(l *launch) {
	switch spec := d.spec; {
	case !spec.Native:
	case !l.Can.Units && (spec.Watchdog > 0 || spec.Retries > 0 || spec.Retries == toolctl.RetriesForever):
		d.opts.Logger.Warn(spec.Name + " is a native daemon that runs detached, so nothing makes its retries, and its watchdog ends it without restarting it and cannot act if it is frozen; run it under systemd or launchd, or without native")
	case spec.Watchdog > 0 && l.next.Backend != instance.Systemd:
		d.opts.Logger.Warn(fmt.Sprintf("%s has no watchdog, so %s checks its own, which cannot act if the whole process is frozen; the next start replaces it then", l.next.Backend, spec.Name))
	}
}

// warnOfShell points out a command string whose shell keeps the program's place.
func (d *Daemon) warnOfShell() {
	if text, ok := shell.String(d.spec.Command); ok && d.spec.Task == nil && shell.Exec(text).Stays {
		d.opts.Logger.Warn(d.spec.Name + "'s command leaves the shell as its main process, so the program does not get the reload signal, LISTEN_PID or the pid in status; " +
			"add exec before the program, and make it the last command, outside any pipeline")
	}
}

// warnOfMistakes points out settings that can work, and rarely mean what they do.
func (d *Daemon) warnOfMistakes() {
	spec := d.spec
	for _, directive := range slices.Sorted(maps.Keys(spec.Systemd["Service"])) {
		if why := misplaced(spec, directive); why != "" {
			d.opts.Logger.Warn(spec.Name + " sets systemd.Service." + directive + ", which " + why)
		}
	}
	if spec.Port == (toolctl.Port{}) {
		return
	}
	if len(spec.Sockets) == 1 && spec.Activation == toolctl.ActivationFDs && spec.Ready.Kind != toolctl.ProbeNotify {
		d.opts.Logger.Warn(spec.Name + ` has a port and a socket, and nothing answers on the socket unless the program takes LISTEN_FDS; to forward it to the port, add activation = "proxy"`)
	}
	if spec.Overlap && len(spec.Sockets) == 0 {
		d.opts.Logger.Warn(spec.Name + ` gets another port at each restart with overlap; for an address that stays, add sockets and activation = "proxy"`)
	}
	if slices.Contains(spec.Command, "$PORT") {
		d.opts.Logger.Warn(spec.Name + " gets the argument $PORT as it is written; use {port}")
	}
}

// warnOfMissingProbes points out a probe that fails however well the daemon is.
// It is no error, since the daemon may be what creates the probe's program.
func (d *Daemon) warnOfMissingProbes(program instance.Program) {
	target := probe.For(d.spec, 0, instance.Environ(program.Env))
	warn := func(key string, p toolctl.Probe) {
		if p.Kind != toolctl.ProbeCommand {
			return
		}
		if _, err := target.Program(p.Command[0]); err != nil {
			d.opts.Logger.Warn(fmt.Sprintf("the %s probe of %s cannot run: %v", key, d.spec.Name, err))
		}
	}
	warn("ready", d.spec.Ready)
	warn("health", d.spec.Health.Probe)
}

// keeperDirectives gives the keys that do for a hosted program what these do for a unit's own process.
var keeperDirectives = map[string]string{
	"WatchdogSec": "watchdog", "KillSignal": "stop_signal", "ReloadSignal": "reload_signal", "KillMode": "stop_mode",
	"StandardInput": "stdin", "Restart": "restart", "TimeoutStopSec": "stop_timeout",
}

// misplaced says why a directive does not do what it would in a unit written by
// hand, or returns "".
func misplaced(spec toolctl.Spec, directive string) string {
	switch directive {
	case "ExecStart":
		return "toolctl needs for its own launcher; use command"
	case "Type":
		return "toolctl needs to learn of readiness; use ready"
	case "Environment", "EnvironmentFile":
		if len(spec.SessionEnv) == 0 {
			return "does not reach the program; use env or env_file, or list the names in session_env"
		}
	case "ProtectHome":
		if slices.ContainsFunc(spec.Systemd["Service"][directive], func(v string) bool { return v == "yes" || v == "true" || v == "tmpfs" }) {
			return `hides the daemon's state and a user manager's sockets from it; use "read-only"`
		}
	case "WorkingDirectory":
		return "does not reach the program; use dir"
	case "UMask":
		return `does not reach the program; begin a command string with it, as in "umask 077 && ./server"`
	case "PassEnvironment":
		return "does not reach the program; use session_env"
	case "PIDFile":
		return "would name another process than the one that toolctl follows; run the program in the foreground"
	case "NotifyAccess":
		return "toolctl needs to report readiness; remove it"
	}
	if key := keeperDirectives[directive]; key != "" && !spec.Native {
		return "applies to toolctl's keeper, and not to the program; use " + key
	}
	return ""
}

// checkAddresses refuses an address at which another program listens. A manager would
// take a Unix path from under it, and explain a busy port poorly.
func (o *operation) checkAddresses(ctx context.Context, seen observe.Observation, last instance.Launch) error {
	if len(o.spec.Sockets) == 0 {
		return nil
	}
	if !seen.Held {
		if err := o.stopOrphanedUnits(ctx, last.Unit); err != nil {
			return err
		}
	}
	known := last.Format != 0
	found, installed := o.in.Installed()
	var ours []string
	switch {
	case seen.Held && seen.Conn == nil, seen.Record.Crashed(), installed && !known:
		return nil // it cannot be known which are ours
	case installed && (!found.Ours || o.dir.InstallInterrupted()) && o.backends.Inspect(ctx, found.AsUnit()).Listening:
		return nil // whoever wrote the units may have moved the sockets since the last launch
	case seen.Held:
		ours = slices.Collect(maps.Values(seen.Record.Sockets))
	}
	if installed || last.Unit != "" {
		for _, address := range last.Spec.Sockets {
			ours = append(ours, address.Canonical())
		}
	}
	for _, name := range o.spec.SocketNames() {
		address := o.spec.Sockets[name]
		if slices.ContainsFunc(ours, func(own string) bool { return overlaps(toolctl.Address(own), address) }) {
			continue
		}
		dial, cancel := context.WithTimeout(ctx, time.Second)
		taken := sockets.InUse(dial, address)
		cancel()
		if taken {
			return fmt.Errorf("another program already listens on %s; stop it, or give the socket %s another address", address.Canonical(), name)
		}
		if info, err := os.Lstat(string(address)); err == nil && address.Network() == "unix" && info.Mode()&os.ModeSocket == 0 {
			return fmt.Errorf("%s exists and is not a socket; move it away, or give the socket %s another path", address, name)
		}
	}
	return nil
}

func overlaps(a, b toolctl.Address) bool {
	tcpA, errA := a.AddrPort()
	tcpB, errB := b.AddrPort()
	return a == b || errA == nil && errB == nil && a.Network() == b.Network() && tcpA.Port() == tcpB.Port()
}

// warnOfTemporary points out a program that "go run" will soon delete.
func (d *Daemon) warnOfTemporary(paths ...string) {
	for _, path := range paths {
		if strings.Contains(path, "/go-build") {
			d.opts.Logger.Warn(path + ` is a temporary program of "go run", and later launches will not find it; use "go install" or "go build"`)
		}
	}
}
