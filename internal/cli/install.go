package cli

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/sysinit"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
	"github.com/toolctl-dev/toolctl/units"
)

func (in *invocation) install(ctx context.Context) error {
	c, daemons, err := in.selected()
	if err == nil {
		daemons, err = c.withNeeds(daemons)
	}
	if err != nil {
		return err
	}
	if in.flags.system {
		return in.installSystem(ctx, daemons)
	}
	ctx, in.printsNeeds = supervisor.Batch(ctx), true
	return in.each("install", daemons, needsFirst, func(d *daemon) error {
		if in.flags.dryRun {
			return in.previewInstall(ctx, d)
		}
		installed, err := d.Install(ctx)
		if err != nil {
			return err
		}
		if d.hasNoUnit() {
			in.printChanges(d, installed.Changed)
			return nil
		}
		in.printChanges(d, installed.Changed)
		in.printResult(d, installed.Result)
		return nil
	})
}

func (in *invocation) installSystem(ctx context.Context, daemons []*daemon) error {
	return in.each("install", daemons, needsFirst, func(d *daemon) error {
		req := in.systemRequest(d)
		installed, err := sysinit.Install(ctx, req)
		if err != nil {
			return err
		}
		if req.DryRun {
			rendered, err := sysinit.Render(req, installed.Init)
			if err != nil {
				return err
			}
			in.preview(d, installed.Paths, rendered)
		} else {
			in.printChanges(d, installed.Paths)
		}
		for _, note := range installed.Notes {
			in.note("%s: %s", d.label, note)
		}
		return nil
	})
}

func (in *invocation) systemRequest(d *daemon) sysinit.Request {
	return sysinit.Request{Spec: d.Spec(), Manifest: d.Manifest(), Keeper: self(), User: in.flags.user, DryRun: in.flags.dryRun}
}

// printChanges lists the files that an install has written or removed.
func (in *invocation) printChanges(d *daemon, paths []string) {
	for _, path := range paths {
		switch info, err := os.Lstat(path); {
		case err != nil:
			in.result("%s: removed %s", d.label, path)
		case info.Mode()&fs.ModeSymlink != 0:
			in.result("%s: linked %s", d.label, path)
		default:
			in.result("%s: wrote %s", d.label, path)
		}
	}
	if len(paths) == 0 && d.hasNoUnit() {
		in.result("%s: %s", d.label, noUnit)
	} else if len(paths) == 0 {
		in.result("%s: already installed", d.label)
	}
}

const noUnit = "a task without a schedule has no unit; it runs before what needs it"

func (d *daemon) hasNoUnit() bool { return d.Spec().Task != nil && !d.Spec().Scheduled() }

func (in *invocation) previewInstall(ctx context.Context, d *daemon) error {
	paths, err := d.InstallChanges(ctx)
	if err != nil {
		return err
	}
	rendered, err := d.Render(in.manager())
	if err != nil {
		return err
	}
	in.preview(d, paths, rendered)
	return nil
}

// preview shows the paths that an install would change, with their contents.
func (in *invocation) preview(d *daemon, paths []string, rendered []units.File) {
	in.block.Lock()
	defer in.block.Unlock()
	if len(paths) == 0 && d.hasNoUnit() {
		in.result("%s: %s", d.label, noUnit)
	} else if len(paths) == 0 {
		in.result("%s: already installed; nothing would change", d.label)
	}
	for _, path := range paths {
		i := slices.IndexFunc(rendered, func(f units.File) bool { return f.Name == path || f.Name == filepath.Base(path) })
		kind := filepath.Ext(filepath.Dir(path))
		isLink := kind == ".wants" || kind == ".requires"
		switch {
		case i < 0 || isLink && enables(path):
			in.result("%s: would remove %s", d.label, path)
		case isLink:
			in.result("%s: would link %s", d.label, path)
		default:
			in.result("%s: would write %s", d.label, path)
			in.printFile(rendered[i].Content, "    ")
		}
	}
}

// enables reports whether a link leads to the unit of its name, one directory up.
// An install has no change to make to such a link but to remove it.
func enables(link string) bool {
	target, errTarget := os.Stat(link)
	unit, errUnit := os.Stat(filepath.Join(link, "..", "..", filepath.Base(link)))
	return errTarget == nil && errUnit == nil && os.SameFile(target, unit)
}

// printFile prints contents as they are, unless they go to a terminal.
func (in *invocation) printFile(content []byte, indent string) {
	w := &lineWriter{to: in.console, screen: in.stdout(), prefix: indent}
	_, _ = w.Write(content) // the console remembers a failure
	w.flush()
}

// manager returns the service manager that an install would use.
func (in *invocation) manager() spawn.Backend {
	for _, asked := range []string{in.flags.target, in.flags.backend, os.Getenv("TOOLCTL_BACKEND")} {
		if backend := spawn.Backend(asked); backend == spawn.Systemd || backend == spawn.Launchd {
			return backend
		}
	}
	if runtime.GOOS == "darwin" {
		return spawn.Launchd
	}
	return spawn.Systemd
}

func (in *invocation) uninstall(ctx context.Context) error {
	c := in.known()
	daemons, err := c.chosenOrRemoved()
	if err != nil && in.flags.system && len(in.args) > 0 {
		daemons, err = c.named(c.systemService)
	}
	if err != nil {
		return err
	}
	return in.each("uninstall", daemons, needsLast, func(d *daemon) error {
		removed, err := in.remove(ctx, d)
		for _, path := range removed {
			in.result("%s: removed %s", d.label, path)
		}
		if err == nil && len(removed) == 0 {
			in.result("%s: not installed", d.label)
		} else if err == nil {
			in.printState(d, supervisor.Stopped, " (uninstalled)")
		}
		return err
	})
}

// systemService names a system service that no manifest declares any more. Its
// state is in its own account's directory, which the caller cannot search.
func (c *catalog) systemService(name string) (*daemon, error) {
	if d, err := c.lookupOrStored(name); err == nil {
		return d, nil
	}
	spec := toolctl.Spec{App: app, Name: name, Project: c.project(), Command: []string{"unknown"}}
	return c.open(manifest.Daemon{Spec: spec}, name)
}

func (in *invocation) remove(ctx context.Context, d *daemon) ([]string, error) {
	if !in.flags.system {
		return d.Uninstall(ctx)
	}
	removed, err := sysinit.Uninstall(ctx, in.systemRequest(d))
	return removed.Paths, err
}
