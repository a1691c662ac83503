package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/files"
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
	if in.flags.dryRun {
		return in.inTurn("install", daemons, func(d *daemon) error { return in.previewInstall(ctx, d) })
	}
	return in.each("install", daemons, needsFirst, func(d *daemon) error {
		installed, err := d.Install(ctx)
		if err != nil {
			return err
		}
		for _, path := range installed.Changed {
			if _, err := os.Lstat(path); err != nil {
				in.result("%s: removed %s", d.label, path)
			} else {
				in.result("%s: wrote %s", d.label, path)
			}
		}
		if len(installed.Changed) == 0 {
			in.result("%s: already installed", d.label)
		}
		in.outcome(d, installed.Result)
		return nil
	})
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
	if len(paths) == 0 {
		in.result("%s: already installed; nothing would change", d.label)
	}
	in.preview(d, paths, rendered)
	return nil
}

// preview shows the paths that an install would change, with their contents.
func (in *invocation) preview(d *daemon, paths []string, rendered []units.File) {
	for _, path := range paths {
		i := slices.IndexFunc(rendered, func(f units.File) bool { return f.Name == filepath.Base(path) })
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
	daemons, err := in.known().chosenOrLost()
	if err != nil {
		return err
	}
	return in.each("uninstall", daemons, needsLast, func(d *daemon) error {
		removed, err := d.Uninstall(ctx)
		for _, path := range removed {
			in.result("%s: removed %s", d.label, path)
		}
		if err == nil && len(removed) == 0 {
			in.result("%s: not installed", d.label)
		}
		return err
	})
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
		rendered, err := d.Render(in.manager())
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
		path := filepath.Join(in.flags.out, file.Name)
		if err := files.Replace(path, file.Content, 0o644); err != nil {
			return fmt.Errorf("cannot render: %w", err)
		}
		in.result("%s", path)
	}
	return nil
}
