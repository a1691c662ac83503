package supervisor

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"runtime"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
	"github.com/toolctl-dev/toolctl/units"
)

// InstallResult is the outcome of an install.
type InstallResult struct {
	// Changed are the files that were written or removed.
	Changed []string
	Result
}

// Install makes the daemon a systemd user unit or a launchd agent, and arms or
// starts it as the Spec's Autostart says. A daemon that runs is moved into the
// unit. Run again, it changes only what differs. If it fails, the earlier
// install is put back.
func (s *Supervisor) Install(ctx context.Context) (InstallResult, error) {
	name, err := s.installBackend()
	if err == nil {
		err = s.Check()
	}
	if err != nil {
		return InstallResult{}, err
	}
	o, err := s.takeTurn(ctx, installing)
	if err != nil {
		return InstallResult{}, err
	}
	defer o.done()
	if err := o.settleClaim(ctx); err != nil {
		return InstallResult{}, err
	}
	seen, err := o.observe(ctx, false)
	if err != nil {
		return InstallResult{}, err
	}
	defer seen.close()
	return o.install(ctx, name, &seen)
}

func (o *operation) install(ctx context.Context, name string, seen *sight) (InstallResult, error) {
	p, err := o.resolve(*seen, true)
	if err != nil {
		return InstallResult{}, err
	}
	p.installed, p.exists = true, true
	last, known := p.last, p.last.Format != 0
	if p.manager, err = o.manager(ctx, name); err != nil {
		return InstallResult{}, noManager(name, err)
	}
	p.launch.Backend, p.launch.Why, p.launch.Lazy, p.job = name, "it is installed", false, o.job(p.launch, true)
	if p.launch.Shape, err = installedShape(name, p.job); err != nil {
		return InstallResult{}, err
	}
	if err := o.checkAddresses(ctx, *seen, last); err != nil {
		return InstallResult{}, err
	}
	if err := o.dir.CheckRoom(); err != nil {
		return InstallResult{}, fmt.Errorf("cannot store the launch: %w", err)
	}
	o.warnOfLimits(name)
	_, wasInstalled := o.installed()
	change, err := o.writeUnits(ctx, p, false)
	if err != nil {
		return InstallResult{}, err
	}
	found, _ := o.installed()
	p.unit = unit{name, found.Unit}
	result, err := o.activate(ctx, seen, p, p.launch.Shape != last.Shape, change.Disarmed)
	if err == nil {
		return InstallResult{Changed: change.Paths, Result: result}, nil
	}

	undo, cancel := context.WithTimeout(context.WithoutCancel(ctx), o.spec.StopTimeout+o.spec.StartTimeout+o.limits.manager)
	defer cancel()
	_ = o.dir.BeginInstall() // the undo may be cut short too
	if !wasInstalled {
		_ = o.stopUnit(undo, p.unit, sight{}, "its install failed") // the undo goes on in any case
	}
	failure := change.Undo(undo)
	if known {
		last.Rejected = instance.Digest(o.spec)
		failure = errors.Join(failure, o.dir.WriteLaunch(last, true))
	}
	if failure == nil && !p.job.CutShort {
		o.dir.EndInstall()
	}
	if known && seen.held && failure == nil {
		failure = o.resume(undo, last, seen.record.State == instance.Listening)
	}
	if failure != nil {
		return InstallResult{}, fmt.Errorf("%w; and %w: %s", err, backend.ErrNotUndone, failure.Error())
	}
	return InstallResult{}, fmt.Errorf("%w; the install was rolled back", err)
}

// activate brings a daemon into its freshly written unit.
func (o *operation) activate(ctx context.Context, seen *sight, p *plan, rewritten, disarmed bool) (Result, error) {
	state := seen.record.State
	running := seen.held && state != instance.Listening && state != instance.Failed
	// systemd arms no socket of a running service.
	if running && seen.record.Unit == p.unit.name && state.Serving() && !disarmed {
		g := &goal{renew: ifStale}
		if j := o.judge(ctx, *seen, g); j.decision != restartIt && (!rewritten || j.decision == reportIt) {
			p.launch.Attempt = cmp.Or(seen.record.Attempt, p.launch.Attempt)
			if err := o.dir.WriteLaunch(p.launch, true); err != nil {
				return Result{}, err
			}
			o.dir.EndInstall()
			return o.adopt(*seen, j, g)
		}
	}
	p.lazy = !running && o.spec.Autostart == toolctl.AutostartSocket
	p.wasArmed = p.lazy && !rewritten && o.inspect(ctx, p.unit).Listening
	if running {
		return o.carryOut(ctx, seen, p, &goal{}, Restarted, instance.Event{Reason: "it was installed"})
	}
	return o.carryOut(ctx, seen, p, &goal{lazy: p.lazy}, Spawned, instance.Event{})
}

// resume starts an earlier launch again, within this operation's turn.
func (o *operation) resume(ctx context.Context, last instance.Launch, lazy bool) error {
	earlier, err := newAt(o.dir, last.Spec, Options{StateDir: o.opts.StateDir, Keeper: last.Keeper, Manifest: last.Source, Backend: spawn.Backend(last.Backend)})
	if err != nil {
		return err
	}
	again := &operation{Supervisor: earlier, managers: o.managers}
	seen, err := again.observe(ctx, false)
	if err != nil || seen.held && seen.record.State.Serving() {
		seen.close()
		return err
	}
	defer seen.close()
	p, err := again.plan(ctx, seen, false, lazy)
	if err == nil {
		p.launch.Rejected = last.Rejected
		_, err = again.launch(ctx, &seen, p)
	}
	return err
}

func (s *Supervisor) writeUnits(ctx context.Context, p *plan, dryRun bool) (backend.Change, error) {
	ctx, cancel := context.WithTimeout(ctx, s.limits.manager)
	defer cancel()
	if p.job.CutShort = s.dir.InstallCutShort(); !dryRun {
		if err := s.dir.BeginInstall(); err != nil {
			return backend.Change{}, err
		}
	}
	change, err := p.manager.Install(ctx, p.job, dryRun)
	if err != nil && !dryRun && !p.job.CutShort && !errors.Is(err, backend.ErrNotUndone) {
		s.dir.EndInstall()
	}
	for _, warning := range change.Warnings {
		s.opts.Logger.Warn(warning)
	}
	return change, err
}

// InstallChanges returns the files that Install would write or remove, and changes nothing.
func (s *Supervisor) InstallChanges(ctx context.Context) ([]string, error) {
	name, err := s.installBackend()
	if err != nil {
		return nil, err
	}
	p, err := s.preview(true)
	if err != nil {
		return nil, err
	}
	manager, err := s.connect(ctx, name)
	if err != nil {
		return nil, noManager(name, err)
	}
	defer manager.Close()
	p.manager, p.job = manager, s.job(p.launch, true)
	change, err := s.writeUnits(ctx, p, true)
	return change.Paths, err
}

func (s *Supervisor) installBackend() (string, error) {
	found, exists := findInstalled(s.spec)
	_, ours := s.installed()
	switch {
	case s.wanted == instance.Detached:
		return "", errors.New("an installed daemon belongs to a service manager, and the detached backend was asked for; leave the backend out")
	case exists && !ours:
		return "", fmt.Errorf("it is installed with the state directory %s; uninstall that one first", instance.Dir(found.Instance).Base())
	case s.wanted != "":
		return s.wanted, nil
	case exists:
		return found.backend, nil
	case runtime.GOOS == "darwin":
		return instance.Launchd, nil
	}
	return instance.Systemd, nil
}

func noManager(name string, err error) error {
	return fmt.Errorf("it needs %s, but %w; a plain start needs no service manager, and neither does a render of the files", name, err)
}

// Uninstall stops an installed daemon and removes its units, and returns their
// paths. Its logs and data stay. A daemon that is not installed is left alone.
func (s *Supervisor) Uninstall(ctx context.Context) ([]string, error) {
	if _, ok := s.installed(); !ok {
		return nil, nil
	}
	o, err := s.takeTurn(ctx, uninstalling)
	if err != nil {
		return nil, err
	}
	defer o.done()
	return o.uninstall(ctx)
}

func (o *operation) uninstall(ctx context.Context) ([]string, error) {
	found, ok := o.installed()
	if !ok {
		return nil, nil
	}
	if !found.Ours {
		return nil, fmt.Errorf("%s was not written by toolctl; remove the daemon where it is declared, such as in home-manager", found.Path)
	}
	manager, err := o.manager(ctx, found.backend)
	if err != nil {
		return nil, noManager(found.backend, err)
	}
	if err := o.takeDown(ctx, "it was uninstalled"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, o.limits.manager)
	defer cancel()
	removed, err := manager.Uninstall(ctx, o.spec)
	if err == nil {
		_ = stalekey.Unprotect(o.dir.Roots("keeper")) // a root too many costs only disk
	}
	return removed, err
}

// Render returns the files that an install for the given manager would write. It
// works on any system, and needs neither the manager nor the program.
func (s *Supervisor) Render(target spawn.Backend) ([]units.File, error) {
	keeper, err := s.keeper(instance.Launch{})
	if err != nil {
		return nil, err
	}
	return render(string(target), s.job(instance.Launch{Keeper: keeper, Source: s.opts.Manifest}, true))
}

func render(target string, job backend.Job) ([]units.File, error) {
	switch target {
	case instance.Systemd:
		return systemd.Files(job)
	case instance.Launchd:
		name, content, err := launchd.File(job)
		return []units.File{{Name: name, Content: content}}, err
	}
	return nil, fmt.Errorf("there are no files for %q; use systemd or launchd", target)
}

// installedShape changes when the installed files have to.
func installedShape(target string, job backend.Job) (string, error) {
	files, err := render(target, job)
	sum := sha256.New()
	for _, file := range files {
		fmt.Fprintf(sum, "%s\x00%s\x00", file.Name, file.Content)
	}
	return hex.EncodeToString(sum.Sum(nil)), err
}
