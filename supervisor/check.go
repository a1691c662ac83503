package supervisor

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Check reports what would keep a launch from being made now, such as a missing
// program, directory or env file. It changes nothing.
func (s *Supervisor) Check() error {
	s.warnOfMistakes()
	p, err := s.preview(true)
	if err == nil {
		s.warnOfMissingProbes(p.program)
	}
	return err
}

// checkDetached refuses what a native daemon cannot have with nobody to hold it.
func (s *Supervisor) checkDetached(lazy bool) error {
	var feature string
	switch {
	case !s.spec.Native:
		return nil
	case lazy:
		feature = "a lazy start"
	case s.spec.Idle > 0 && len(s.spec.Sockets) > 0:
		feature = "idle together with sockets"
	case s.spec.Restart == toolctl.RestartAlways:
		feature = `restart = "always"`
	default:
		return nil
	}
	return fmt.Errorf("%s needs someone to stay while the daemon is down, and a detached native daemon has nobody; run it under systemd or launchd, or do without", feature)
}

func (s *Supervisor) warnOfLimits(backend string) {
	if limits := s.spec.Limits; backend != instance.Systemd && (limits.Memory > 0 || limits.CPU > 0) {
		s.opts.Logger.Warn(fmt.Sprintf("the %s backend cannot enforce limits.memory or limits.cpu; only systemd can", backend))
	}
}

// warnOfMistakes points out settings that can work, and rarely mean what they do.
func (s *Supervisor) warnOfMistakes() {
	spec := s.spec
	for _, directive := range slices.Sorted(maps.Keys(spec.Systemd["Service"])) {
		if why := misplaced(directive); why != "" {
			s.opts.Logger.Warn(spec.Name + " sets systemd.Service." + directive + ", which " + why)
		}
	}
	if spec.Port == (toolctl.Port{}) {
		return
	}
	if len(spec.Sockets) == 1 && spec.Activation == toolctl.ActivationFDs && spec.Ready.Kind != toolctl.ProbeNotify {
		s.opts.Logger.Warn(spec.Name + ` has a port and a socket, and nothing answers on the socket unless the program takes LISTEN_FDS; to forward it to the port, add activation = "proxy"`)
	}
	if slices.Contains(spec.Command, "$PORT") {
		s.opts.Logger.Warn(spec.Name + " gets the argument $PORT as it is written; use {port}")
	}
}

// warnOfMissingProbes points out a probe that fails however well the daemon is.
// It is no error, since the daemon may be what creates the probe's program.
func (s *Supervisor) warnOfMissingProbes(program instance.Program) {
	target := probe.For(s.spec, 0, instance.Environ(program.Env))
	warn := func(key string, p toolctl.Probe) {
		if p.Kind != toolctl.ProbeCommand {
			return
		}
		if _, err := target.Program(p.Command[0]); err != nil {
			s.opts.Logger.Warn(fmt.Sprintf("the %s probe of %s cannot run: %v", key, s.spec.Name, err))
		}
	}
	warn("ready", s.spec.Ready)
	warn("health", s.spec.Health.Probe)
}

// misplaced says why a directive does not do what it would in a unit written by
// hand, or returns "".
func misplaced(directive string) string {
	switch directive {
	case "ExecStart":
		return "toolctl needs for its own launcher; use command"
	case "Type":
		return "toolctl needs to learn of readiness; use ready"
	case "Environment", "EnvironmentFile":
		return "does not reach the program; use env or env_file"
	case "WorkingDirectory":
		return "does not reach the program; use dir"
	}
	return ""
}

// checkAddresses refuses an address at which a stranger listens. A manager would
// take a Unix path from under it, and explain a busy port poorly.
func (o *operation) checkAddresses(ctx context.Context, seen sight, last instance.Launch) error {
	if len(o.spec.Sockets) == 0 {
		return nil
	}
	if !seen.held {
		if err := o.stopOrphanedUnits(ctx, last.Unit); err != nil {
			return err
		}
	}
	known := last.Format != 0
	found, installed := o.installed()
	var ours []string
	switch {
	case seen.held && seen.conn == nil, seen.record.Crashed(), installed && !known:
		return nil // there is no telling what is ours
	case installed && (!found.Ours || o.dir.InstallCutShort()) && o.inspect(ctx, unit{found.backend, found.Unit}).Listening:
		return nil // whoever wrote the units may have moved the sockets since the last launch
	case seen.held:
		ours = slices.Collect(maps.Values(seen.record.Sockets))
	}
	if installed || last.Unit != "" {
		for _, address := range last.Spec.Sockets {
			ours = append(ours, address.String())
		}
	}
	for _, name := range o.spec.SocketNames() {
		address := o.spec.Sockets[name]
		if slices.ContainsFunc(ours, func(own string) bool { return overlaps(toolctl.Address(own), address) }) {
			continue
		}
		dial, cancel := context.WithTimeout(ctx, time.Second)
		conn, err := sockets.Dial(dial, address)
		cancel()
		if err == nil {
			conn.Close()
			return fmt.Errorf("another program already listens on %s; stop it, or give the socket %s another address", address, name)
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
	return a == b || errA == nil && errB == nil && tcpA.Port() == tcpB.Port()
}

// warnOfTemporary points out a program that "go run" will soon delete.
func (s *Supervisor) warnOfTemporary(paths ...string) {
	for _, path := range paths {
		if strings.Contains(path, "/go-build") {
			s.opts.Logger.Warn(path + ` is a temporary program of "go run", and later launches will not find it; use "go install" or "go build"`)
		}
	}
}
