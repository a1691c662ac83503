package supervisor

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// launch clears the way, spawns, and returns the record of the new holder.
func (o *operation) launch(ctx context.Context, seen *sight, p *plan) (instance.Record, error) {
	o.prime(ctx, p)
	replacing := seen.held || p.wasArmed
	handed := o.takeSockets(ctx, seen, p)
	defer handed.Close()
	inPlace, err := o.makeWay(ctx, seen, p, len(handed) > 0)
	if err != nil {
		return instance.Record{}, err
	}
	if err := o.dir.WriteLaunch(p.launch, p.installed); err != nil {
		return instance.Record{}, fmt.Errorf("cannot store the launch: %w", err)
	}
	if p.installed && p.unit.backend == instance.Launchd {
		defer o.dir.EndInstall() // it reads its files only at the start
	} else if p.installed {
		o.dir.EndInstall()
	}
	removeSocketFiles(p.last.Spec)
	if o.spec.Native {
		os.Remove(o.dir.Tries())
	}
	if p.lazy && p.manager != nil && !inPlace {
		return o.arm(ctx, p)
	}

	w, err := o.claim(p, inPlace, seen.record)
	if err != nil {
		return instance.Record{}, err
	}
	defer w.close()
	w.keepSockets = p.installed || replacing && len(o.spec.Sockets) > 0
	if p.manager == nil {
		w.detach(p, handed)
	} else {
		old := *seen
		if inPlace {
			o.tellOfStop(old.record)
			w.vacated = w.exitOf(old.record.Holder)
		}
		w.delegate(func(ctx context.Context) error { return o.startUnit(ctx, old, p, inPlace) })
	}
	return w.await(ctx)
}

// startUnit has the manager make the launch.
func (o *operation) startUnit(ctx context.Context, seen sight, p *plan, inPlace bool) (err error) {
	switch {
	case !p.exists:
		return p.manager.Create(ctx, p.unit.name, p.job, false)
	case inPlace:
		// launchd restarts in two steps, and its first would end a caller from within.
		if p.unit.backend == instance.Launchd && isWithin(seen.record) {
			err = o.end(ctx, seen, p.reason, true)
		}
		if err == nil {
			err = p.manager.Restart(ctx, p.unit.name, o.ender(seen, p.reason))
		}
	default:
		err = o.startVacant(ctx, p, seen.record.Holder)
	}
	if err != nil && !p.installed && o.inspect(ctx, p.unit) == (backend.State{}) && o.dir.Record().Holder == seen.record.Holder {
		return errAgain // the transient unit went with its last process
	}
	return err
}

// startVacant starts a unit that runs no holder. A manager finds nothing to do
// while the unit still has a process: the last holder, whose exit it has yet to
// see, or one that has lost the gate and lingers.
func (o *operation) startVacant(ctx context.Context, p *plan, last proc.ID) (err error) {
	occupant := o.inspect(ctx, p.unit).PID
	// Any other than the last holder may as well be on its way to the gate.
	hopeful := occupant != 0 && (occupant != last.PID || !last.Local())
	if hopeful {
		err = p.manager.Start(ctx, p.unit.name, false)
	}
	for occupied := occupant != 0; ; {
		if hopeful && o.succeeded(last) {
			return err
		}
		if !occupied {
			return p.manager.Start(ctx, p.unit.name, false)
		}
		if err := sleep(ctx, 2*time.Millisecond); err != nil {
			return err
		}
		occupied = o.inspect(ctx, p.unit).PID == occupant
	}
}

// succeeded reports whether another has taken the gate after the last holder.
func (o *operation) succeeded(last proc.ID) bool {
	recorded := o.dir.Record().Holder
	_, held, _ := o.dir.Holder() // on a full disk there is no record
	return held || recorded != last && recorded.Local()
}

// isWithin reports whether this process is in the process group of the daemon.
func isWithin(record instance.Record) bool { return syscall.Getpgrp() == record.PID() }

// prime does the slow part of a launch while the old daemon still serves, and
// outside the time that the new one has to start: a first hash, and Nix's roots.
func (o *operation) prime(ctx context.Context, p *plan) {
	if _, inStore := stalekey.StorePathOf(p.program.Argv[0]); inStore || len(o.spec.Watch) > 0 {
		o.progress("hashing its files")
		o.dir.Key(ctx, o.spec, p.program.Declared, p.launch.Base["PATH"])
	}
	if keeper, inStore := stalekey.StorePathOf(p.launch.Keeper); inStore {
		if err := stalekey.Protect(ctx, o.dir.Roots("keeper"), []string{keeper}); err != nil {
			o.opts.Logger.Warn("toolctl is not protected from Nix's garbage collector", "error", err)
		}
	}
	if p.manager != nil {
		o.warnOfTemporary(p.launch.Keeper, p.program.Argv[0])
	}
}

// takeSockets gets copies of a detached holder's sockets, so that they listen
// all through its replacement. Without them the new holder binds its own.
func (o *operation) takeSockets(ctx context.Context, seen *sight, p *plan) sockets.Set {
	if p.manager != nil || seen.record.Backend != instance.Detached || len(seen.record.Sockets) == 0 {
		return nil
	}
	if _, err := o.ask(ctx, *seen, wire.Request{Op: wire.OpSockets}); err != nil {
		return nil
	}
	_ = seen.conn.SetDeadline(time.Now().Add(o.limits.handshake))
	defer func() { _ = seen.conn.SetDeadline(time.Time{}) }()
	if _, err := seen.conn.Write([]byte{0}); err != nil {
		return nil
	}
	set, _ := sockets.Receive(seen.conn.UnixConn)
	return set
}

// makeWay ends whatever the launch replaces, except a process that the manager
// is to restart in place.
func (o *operation) makeWay(ctx context.Context, seen *sight, p *plan, keep bool) (inPlace bool, err error) {
	inPlace = seen.held && p.exists && seen.record.Unit == p.unit.name
	if p.ifIdle {
		// Only the daemon can find itself idle and stop admitting in one step.
		if _, err := o.ask(ctx, *seen, wire.Request{Op: wire.OpShutdown, IfIdle: true, Keep: keep, Reason: p.reason}); err != nil {
			return false, errAgain
		}
		inPlace = false
		if !p.installed && !p.wasArmed && p.exists { // the unit goes with its process
			p.renameUnit()
		}
	}
	if p.committed != nil {
		p.committed()
	}
	if p.outdated {
		if _, err := o.writeUnits(ctx, p, false); err != nil {
			return false, err
		}
	}
	if p.exists && lostSocketFile(p.last) {
		inPlace = false // only a socket unit that starts anew makes the path again
		if !p.installed {
			p.renameUnit()
		} else if err := o.stopUnit(ctx, p.unit, *seen, p.reason); err != nil {
			return false, err
		}
	}
	for _, old := range o.units(*seen, p.last) {
		if old != p.unit {
			if err := o.stopUnit(ctx, old, *seen, p.reason); err != nil {
				return false, err
			}
		}
	}
	if seen.held && !inPlace {
		return false, o.end(ctx, *seen, p.reason, keep)
	}
	return inPlace, nil
}

// removeSocketFiles removes what a crash has left of a Spec's sockets.
func removeSocketFiles(spec toolctl.Spec) {
	for _, address := range spec.Sockets {
		if address.Network() == "unix" {
			_ = sockets.RemoveAbandoned(string(address)) // failing that, the next bind does
		}
	}
}

// lostSocketFile reports whether the last launch had a Unix socket whose path no longer leads to it.
func lostSocketFile(last instance.Launch) bool {
	return slices.ContainsFunc(last.Spec.SocketNames(), func(name string) bool {
		address := last.Spec.Sockets[name]
		_, err := os.Lstat(string(address))
		return address.Network() == "unix" && (os.IsNotExist(err) || sockets.Abandoned(string(address)))
	})
}

// arm has the manager listen. There is no process to wait for.
func (o *operation) arm(ctx context.Context, p *plan) (_ instance.Record, err error) {
	ctx, cancel := context.WithTimeout(ctx, o.limits.manager)
	defer cancel()
	if p.exists {
		err = p.manager.Start(ctx, p.unit.name, true)
	} else {
		err = p.manager.Create(ctx, p.unit.name, p.job, true)
	}
	if err != nil {
		return instance.Record{}, err
	}
	if !p.wasArmed {
		_ = o.conclude(ctx, instance.Listening, "") // a connection may have started it already
	}
	return instance.Record{
		State: instance.Listening, Backend: p.unit.backend, Unit: p.unit.name, Why: p.launch.Why, Sockets: addresses(o.spec),
	}, nil
}

func addresses(spec toolctl.Spec) map[string]string {
	all := map[string]string{}
	for name, address := range spec.Sockets {
		all[name] = address.String()
	}
	return all
}

// startDetached runs the keeper, or a native daemon, in a session of its own.
func (o *operation) startDetached(p *plan, handed sockets.Set) (*proc.Child, error) {
	if o.spec.Native {
		_ = logfile.Trim(o.dir.Log(), o.spec.Log)
		_ = logfile.Mark(o.dir.Log(), p.launch.Attempt) // a full disk must not keep the daemon down
	}
	log, err := os.OpenFile(o.dir.Log(), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	markers := map[string]string{instance.EnvInstance: string(o.dir), instance.EnvSpawn: p.launch.Attempt}
	if len(handed) > 0 {
		markers[instance.EnvSockets] = strings.Join(handed.Names(), ":")
	}
	argv, dir, env := []string{p.launch.Keeper, "run", o.spec.Name}, "/", p.launch.Base
	if o.spec.Native {
		argv, dir, env = p.program.Argv, o.spec.Dir, p.program.Env
	}
	return proc.Start(proc.Command{
		Path: argv[0], Args: argv, Dir: dir, Env: instance.Environ(p.launch.Nix, env, markers),
		Files: append([]*os.File{nil, log, log}, handed.Files()...), Session: true,
	})
}
