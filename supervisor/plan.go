package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// unit is a systemd service or a launchd job, with its sockets.
type unit struct{ backend, name string }

// plan is a launch that has passed every check that can be made beforehand.
// Making one disturbs no daemon.
type plan struct {
	// last is the launch before this one, and is zero if there was none.
	last    instance.Launch
	launch  instance.Launch
	program instance.Program
	lazy    bool

	manager backend.Manager // nil for a detached process
	unit    unit
	job     backend.Job
	// exists says that the unit is there already, and wasArmed that it listens.
	exists, wasArmed bool
	installed        bool
	// outdated says that the installed files are ours, and have to be rewritten.
	outdated bool

	reason string
	// ifIdle lets the old daemon refuse to go while it is in use.
	ifIdle bool
	// committed, if not nil, is called once the old daemon is sure to go.
	committed func()
}

// resolve begins a plan: it makes the launch, and checks its program, files and port.
func (s *Supervisor) resolve(seen sight, recapture bool) (_ *plan, err error) {
	var l instance.Launch
	last, known := s.dir.Launch()
	if recapture || !known {
		l, err = s.dir.Capture(s.spec)
	} else {
		l, err = last.For(s.spec)
	}
	if err != nil {
		return nil, err
	}
	l.Source, l.Attempt, l.Unit, l.Shape, l.Port, l.Declared = s.opts.Manifest, instance.NewID(), "", "", 0, nil
	if l.Keeper, err = s.keeper(last); err != nil {
		return nil, err
	}
	port, err := s.pickPort(seen)
	if err != nil {
		return nil, err
	}
	program, err := l.Resolve(port)
	if err != nil {
		return nil, err
	}
	if s.spec.Native {
		l.Port, l.Declared = port, program.Declared
	}
	return &plan{last: last, launch: l, program: program}, nil
}

// preview is resolve without regard to the port, which the daemon may be using.
func (s *Supervisor) preview(recapture bool) (*plan, error) {
	return s.resolve(sight{held: true, record: instance.Record{Port: s.spec.Port.Min}}, recapture)
}

func (s *Supervisor) keeper(last instance.Launch) (string, error) {
	if s.opts.Keeper == "" && s.spec.Native && s.opts.Manifest == "" {
		return "", nil
	}
	for _, name := range []string{s.opts.Keeper, last.Keeper, "toolctl"} {
		if path, err := exec.LookPath(name); err == nil {
			return filepath.Abs(path)
		} else if name != "" && name == s.opts.Keeper {
			return "", fmt.Errorf("its keeper cannot be run: %w", err)
		}
	}
	return "", errors.New("a daemon that is not native runs inside the toolctl program, which is not in PATH; set Spec.Native if it is built on package daemon, or else install toolctl or set Options.Keeper")
}

// pickPort returns a native daemon's port. A keeper picks its own, so for it
// this only shows that there is one to be had.
func (s *Supervisor) pickPort(seen sight) (int, error) {
	r, last := s.spec.Port, seen.record.Port
	if (seen.held || seen.record.Crashed()) && r.Min <= last && last <= r.Max {
		return last, nil // if it is taken, then by what is being replaced
	}
	return sockets.PickPort(r, last)
}

func (o *operation) plan(ctx context.Context, seen sight, recapture, lazy bool) (*plan, error) {
	p, err := o.resolve(seen, recapture)
	if err != nil {
		return nil, err
	}
	p.lazy = lazy
	if err := o.chooseBackend(ctx, seen, p); err != nil {
		return nil, err
	}
	if p.manager == nil {
		p.launch.Lazy = lazy
		err = o.checkDetached(lazy)
	} else {
		p.launch.Lazy = false
		err = o.planUnit(ctx, p)
	}
	if err != nil {
		return nil, err
	}
	if err := o.checkAddresses(ctx, seen, p.last); err != nil {
		return nil, err
	}
	if seen.held {
		if err := o.dir.CheckRoom(); err != nil {
			return nil, fmt.Errorf("cannot store the launch: %w", err)
		}
	}
	o.warnOfLimits(p.launch.Backend)
	o.warnOfMistakes()
	o.warnOfMissingProbes(p.program)
	if seen.held && seen.record.Unit != "" && seen.record.Unit != p.unit.name && systemd.InUnit(seen.record.Unit) {
		return nil, fmt.Errorf("the change needs a new unit, and this process would end with the old one (%s); restart it from outside the daemon", seen.record.Unit)
	}
	return p, nil
}

func (o *operation) chooseBackend(ctx context.Context, seen sight, p *plan) error {
	take := func(name, why string) (err error) {
		if name != instance.Detached {
			if p.manager, err = o.manager(ctx, name); err != nil {
				return err
			}
		}
		p.launch.Backend, p.launch.Why = name, why
		return nil
	}
	last := p.last
	if found, ok := o.installed(); ok && cmp.Or(o.wanted, found.backend) == found.backend {
		err := take(found.backend, "it is installed")
		if p.installed = err == nil; p.installed || o.wanted != "" {
			p.unit, p.outdated = unit{found.backend, found.Unit}, found.Ours
			return err
		}
		o.opts.Logger.Warn("it is installed, but its service manager does not answer, so it runs without", "error", err)
	}
	// Sockets cannot move between backends, so a daemon stays with its own,
	// unless that would now leave it inside the caller's service.
	switch current := seen.record.Backend; {
	case o.wanted != "":
	case seen.held && (current != instance.Detached || !systemd.InService()):
		if take(current, seen.record.Why) == nil {
			return nil
		}
	case !seen.held && last.Unit != "" && len(last.Spec.Sockets) > 0 && o.inspect(ctx, unit{last.Backend, last.Unit}).Listening:
		return take(last.Backend, last.Why)
	}

	bounded, cancel := context.WithTimeout(ctx, o.limits.manager)
	defer cancel()
	paths := slices.DeleteFunc([]string{string(o.dir), o.spec.Dir, p.program.Argv[0], p.launch.Keeper}, func(path string) bool { return path == "" })
	choice, err := registry.Choose(bounded, o.wanted, paths...)
	if err != nil {
		return err
	}
	if choice.Warning != "" {
		o.opts.Logger.Warn(choice.Warning)
	}
	if _, connected := o.managers[choice.Name]; connected {
		choice.Manager.Close()
	} else if choice.Manager != nil {
		o.managers[choice.Name] = choice.Manager
	}
	return take(choice.Name, choice.Why)
}

// planUnit finds out whether the unit that is there can run the new launch.
func (o *operation) planUnit(ctx context.Context, p *plan) (err error) {
	last := p.last
	if p.installed {
		if _, err := os.Stat(last.Keeper); err == nil && p.launch.Keeper != "" {
			p.launch.Keeper = last.Keeper // the one that was installed, not the caller's
		}
		p.job = o.job(p.launch, true)
		p.launch.Shape, err = installedShape(p.launch.Backend, p.job)
		p.exists, p.outdated = true, p.outdated && (p.launch.Shape != last.Shape || o.dir.InstallCutShort())
		p.wasArmed = p.lazy && o.inspect(ctx, p.unit).Listening
		return err
	}
	p.job = o.job(p.launch, false)
	if p.launch.Shape, err = p.manager.Shape(p.job); err != nil {
		return err
	}
	p.unit = unit{last.Backend, last.Unit}
	if last.Unit != "" && last.Backend == p.launch.Backend && last.Shape == p.launch.Shape &&
		(last.Backend != instance.Launchd || launchd.Defined(string(o.dir), last.Unit)) {
		state := o.inspect(ctx, p.unit)
		p.exists, p.wasArmed = state.Listening || state.Phase == backend.Running || state.Phase == backend.Starting, state.Listening
	}
	if p.launch.Unit = p.unit.name; !p.exists {
		p.renameUnit()
	}
	return nil
}

// renameUnit has the plan make a transient unit of its own.
func (p *plan) renameUnit() {
	p.exists, p.unit = false, unit{p.launch.Backend, p.manager.Transient(p.launch.Spec, p.launch.Attempt)}
	p.launch.Unit = p.unit.name
}

// job says what the manager runs. A native daemon goes through toolctl only if
// there are files to read at each launch.
func (s *Supervisor) job(l instance.Launch, installed bool) backend.Job {
	job := backend.Job{Spec: s.spec, Instance: string(s.dir), Log: s.dir.Log()}
	switch {
	case installed && l.Source != "":
		job.Argv = []string{l.Keeper, "run", s.spec.Name, "--config", l.Source}
	case s.spec.Native && (l.Keeper == "" || len(s.spec.EnvFiles) == 0):
		job.Argv = []string{"/bin/sh", s.dir.Script()}
	case installed:
		job.Argv = []string{l.Keeper, "run", s.spec.Name}
	default:
		job.Argv = []string{s.dir.KeeperLink(), "run", s.spec.Name}
	}
	return job
}
