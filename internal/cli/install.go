package cli

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/files"
	"github.com/toolctl-dev/toolctl/internal/manifest"
	"github.com/toolctl-dev/toolctl/internal/system"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
	"github.com/toolctl-dev/toolctl/units"
)

func (in *invocation) install(ctx context.Context) error {
	c, err := in.declared()
	if err != nil {
		return err
	}
	daemons, err := c.chosen()
	if err == nil {
		daemons, err = c.withNeeds(daemons)
	}
	if err != nil {
		return err
	}
	if in.flags.system {
		return in.installSystem(ctx, daemons)
	}
	return in.each("install", daemons, needsFirst, func(d *daemon) error {
		if in.flags.dryRun {
			return in.previewInstall(ctx, d)
		}
		installed, err := d.Install(ctx)
		if err != nil {
			return err
		}
		in.changed(d, installed.Changed)
		in.outcome(d, installed.Result)
		return nil
	})
}

func (in *invocation) installSystem(ctx context.Context, daemons []*daemon) error {
	return in.each("install", daemons, needsFirst, func(d *daemon) error {
		req := in.systemRequest(d)
		installed, err := system.Install(ctx, req)
		if err != nil {
			return err
		}
		if req.DryRun {
			rendered, err := system.Render(req, installed.Init)
			if err != nil {
				return err
			}
			in.preview(d, installed.Paths, rendered)
		} else {
			in.changed(d, installed.Paths)
		}
		for _, note := range installed.Notes {
			in.note("%s: %s", d.label, note)
		}
		return nil
	})
}

func (in *invocation) systemRequest(d *daemon) system.Request {
	return system.Request{Spec: d.Spec(), Manifest: d.Manifest(), Keeper: self(), User: in.flags.user, DryRun: in.flags.dryRun}
}

// changed lists the files that an install has written or removed.
func (in *invocation) changed(d *daemon, paths []string) {
	for _, path := range paths {
		if _, err := os.Lstat(path); err != nil {
			in.result("%s: removed %s", d.label, path)
		} else {
			in.result("%s: wrote %s", d.label, path)
		}
	}
	if len(paths) == 0 {
		in.result("%s: already installed", d.label)
	}
}

func (in *invocation) previewInstall(ctx context.Context, d *daemon) error {
	paths, err := d.Changes(ctx)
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
	in.turn.Lock()
	defer in.turn.Unlock()
	if len(paths) == 0 {
		in.result("%s: already installed; nothing would change", d.label)
	}
	for _, path := range paths {
		i := slices.IndexFunc(rendered, func(f units.File) bool { return f.Name == path || f.Name == filepath.Base(path) })
		if i < 0 || strings.HasSuffix(filepath.Dir(path), ".wants") {
			in.result("%s: would change %s", d.label, path)
			continue
		}
		in.result("%s: would write %s", d.label, path)
		in.printFile(rendered[i].Content, "    ")
	}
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
	daemons, err := c.chosenOrLost()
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
		}
		return err
	})
}

// systemService names a system service that no manifest declares any more. Its
// state lies with its own account, so the caller's says nothing of it.
func (c *catalog) systemService(name string) (*daemon, error) {
	if d, err := c.recall(name); err == nil {
		return d, nil
	}
	spec := toolctl.Spec{App: app, Name: name, Project: c.project(), Command: []string{"unknown"}}
	return c.open(manifest.Daemon{Spec: spec}, name)
}

func (in *invocation) remove(ctx context.Context, d *daemon) ([]string, error) {
	if !in.flags.system {
		return d.Uninstall(ctx)
	}
	removed, err := system.Uninstall(ctx, in.systemRequest(d))
	return removed.Paths, err
}

func (in *invocation) filesOf(d *daemon) ([]units.File, error) {
	target := cmp.Or(in.flags.target, string(in.manager()))
	if in.flags.system {
		return system.Render(in.systemRequest(d), target)
	}
	if target != string(in.manager()) {
		return nil, in.misuse("%s has no user services; add --system", target)
	}
	return d.Render(in.manager())
}

func (in *invocation) render(context.Context) error {
	c, err := in.declared()
	if err != nil {
		return err
	}
	daemons, err := c.chosen()
	if err != nil {
		return err
	}
	var all []units.File
	for _, d := range daemons {
		rendered, err := in.filesOf(d)
		if err != nil {
			return in.cannot("render", d, err)
		}
		all = append(all, rendered...)
	}
	if in.flags.out != "" {
		return in.writeFiles(all)
	}
	for i, file := range all {
		if i > 0 {
			in.print("\n")
		}
		if len(all) > 1 {
			in.result("# %s", file.Name)
		}
		in.printFile(file.Content, "")
	}
	return nil
}

func (in *invocation) writeFiles(all []units.File) error {
	if err := os.MkdirAll(in.flags.out, 0o755); err != nil {
		return fmt.Errorf("cannot render: %w", err)
	}
	for _, file := range all {
		path, mode := filepath.Join(in.flags.out, filepath.Base(file.Name)), os.FileMode(0o644)
		if bytes.HasPrefix(file.Content, []byte("#!")) {
			mode = 0o755
		}
		if err := files.ReplaceDurably(path, file.Content, mode); err != nil {
			return fmt.Errorf("cannot render: %w", err)
		}
		in.result("%s", path)
	}
	return nil
}
