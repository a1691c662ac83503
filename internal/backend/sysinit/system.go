// Package sysinit installs a daemon as a service of the whole machine, which
// starts at boot and runs "toolctl run" as one account.
//
// Root writes only the init system's own files. Whatever is in the account's
// directories is written by a process of that account.
package sysinit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/client/timer"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/units"
)

// Request names one service.
type Request struct {
	Spec toolctl.Spec
	// Manifest declares Spec, and is read again at each start. Keeper is the
	// toolctl program. Uninstall needs neither.
	Manifest, Keeper string
	// User runs the service. Empty selects root, but refuses files that another
	// user can change, which "root" accepts with a warning.
	User string
	// DryRun changes nothing, and needs no root.
	DryRun bool
}

// Result is the outcome of an install or an uninstall.
type Result struct {
	// Init is "systemd", "launchd", "sysv", "openrc" or "upstart".
	Init string
	// Paths are the files that were written or removed, or would be.
	Paths []string
	// Notes are warnings, and how to manage the service from here.
	Notes []string
}

const (
	lockPath = "/var/run/toolctl-system.lock"
	// initTimeout is added to a daemon's own timeouts, for the init system's work.
	initTimeout = 30 * time.Second
)

// Render returns the files that Install would write for the init system that
// target names. It works on any system that knows the account.
func Render(req Request, target string) ([]units.File, error) {
	m, err := findInit(target, req.Spec)
	if err != nil {
		return nil, err
	}
	j, err := newJob(req)
	if err != nil {
		return nil, err
	}
	return m.render(j)
}

// Install writes and enables the service, and returns once it is ready or its
// sockets listen; with AutostartNever it starts nothing. Run again, it restarts the service only if its files change
// or it is stale. If it fails, the earlier files are put back. A start that
// fails is a *supervisor.StartError.
func Install(ctx context.Context, req Request) (Result, error) {
	m, release, err := begin(ctx, req)
	if err != nil {
		return Result{}, err
	}
	defer release()
	j, err := newJob(req)
	if err != nil {
		return Result{}, err
	}
	warnings, err := j.check(m.files().init, req.User != "")
	if err != nil {
		return Result{}, err
	}
	wanted, err := m.render(j)
	if err != nil {
		return Result{}, err
	}
	present, err := m.files().read()
	if err == nil && !req.DryRun {
		err = install(ctx, m, j, present, wanted)
	}
	if err != nil {
		return Result{}, err
	}
	notes := slices.Concat(warnings, []string{"manage it as root with: " + m.files().usage, "see its status, or likewise its logs, with: " + j.command("status")})
	return Result{Init: m.files().init, Paths: m.files().differing(present, wanted), Notes: notes}, nil
}

func install(ctx context.Context, m initSystem, j job, present, wanted []units.File) error {
	seen, err := j.status(ctx)
	if err != nil {
		return err
	}
	wasActive := len(present) > 0 && m.active(ctx)
	if seen.alive() && !wasActive && (!j.spec.Scheduled() || len(present) == 0) {
		return fmt.Errorf("it already runs outside the system service; stop it first with: %s", j.command("stop"))
	}
	if err := j.makeState(ctx); err != nil {
		return err
	}
	changed, verb := len(m.files().differing(required(m, present), required(m, wanted))) > 0, "start"
	if !changed && !j.spec.Scheduled() && seen.Stale == "stale" && j.spec.OnStale == toolctl.StaleRestart {
		verb = "restart"
	}
	limit := j.spec.StopTimeout + j.spec.StartTimeout + initTimeout
	bounded, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if changed {
		err = replace(bounded, m, present, wanted)
	} else {
		err = m.add(bounded, wanted) // it may have been disabled since
	}
	if err == nil && j.spec.Scheduled() && (changed || !wasActive) {
		_, err = j.ask(bounded, timer.Command, "--arm-system") // no earlier slot counts as missed
	}
	if j.spec.Autostart == toolctl.AutostartNever && !seen.alive() {
		if d, ok := m.(launchDaemon); ok && err == nil {
			err = d.load(bounded) // or launchd could not be asked to start it
		}
	} else if err == nil {
		began := time.Now()
		if err = m.start(bounded, j, verb); err != nil && ctx.Err() == nil {
			err = j.explain(ctx, began, err)
		}
	}
	if err == nil || !changed {
		return err
	}

	undo, cancel := context.WithTimeout(context.WithoutCancel(ctx), limit)
	defer cancel()
	failure := replace(undo, m, wanted, present)
	if failure == nil && wasActive {
		failure = m.start(undo, j, "start")
	}
	if failure != nil {
		return fmt.Errorf("%w; and what was there before is not running again: %w", err, failure)
	}
	return fmt.Errorf("%w; the install was rolled back", err)
}

// required leaves out of files what can change without a restart.
func required(m initSystem, files []units.File) (out []units.File) {
	if m.files().init != instance.Systemd {
		return files
	}
	for _, f := range files {
		out = append(out, units.File{Name: f.Name, Content: systemd.Required(f.Content)})
	}
	return out
}

// replace ends the service that the old files describe, and enables the new
// ones. Either may be empty, and the old may have been written only in part.
func replace(ctx context.Context, m initSystem, old, fresh []units.File) error {
	old = slices.DeleteFunc(slices.Clone(old), func(f units.File) bool { return !exists(m.files().path(f)) })
	if len(old) > 0 {
		if err := m.stop(ctx, old); err != nil {
			return err
		}
		if err := m.remove(ctx, old); err != nil {
			return err
		}
	}
	if len(fresh) == 0 {
		return nil
	}
	return m.add(ctx, fresh)
}

// Uninstall stops the service and removes its files. Its logs and data stay. A
// service that is not installed gives no Paths and no error.
func Uninstall(ctx context.Context, req Request) (Result, error) {
	m, release, err := begin(ctx, req)
	if err != nil {
		return Result{}, err
	}
	defer release()
	present, err := m.files().read()
	if err == nil && !req.DryRun {
		ctx, cancel := context.WithTimeout(ctx, req.Spec.WithDefaults().StopTimeout+initTimeout)
		defer cancel()
		err = replace(ctx, m, present, nil)
	}
	if err != nil {
		return Result{}, err
	}
	return Result{Init: m.files().init, Paths: m.files().differing(present, nil)}, nil
}

// begin finds the init system, and takes the machine-wide install lock unless it is a dry run.
func begin(ctx context.Context, req Request) (m initSystem, release func(), err error) {
	if !req.DryRun && os.Geteuid() != 0 {
		return nil, nil, errors.New("only root can change system services; run it again with sudo, or leave out --system for a service of your own")
	}
	name, err := detect()
	if err != nil {
		return nil, nil, err
	}
	if m, err = findInit(name, req.Spec); err != nil || req.DryRun {
		return m, func() {}, err
	}
	ctx, cancel := context.WithTimeout(ctx, 4*initTimeout)
	defer cancel()
	held, err := lock.Acquire(ctx, lockPath)
	if err != nil {
		return nil, nil, fmt.Errorf("wait for other installs, at %s: %w", lockPath, err)
	}
	return m, func() { _ = held.Release() }, nil
}
