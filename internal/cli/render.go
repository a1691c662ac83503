package cli

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/toolctl-dev/toolctl/internal/backend/sysinit"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/units"
)

func (in *invocation) filesOf(d *daemon) ([]units.File, error) {
	target := cmp.Or(in.flags.target, string(in.manager()))
	if in.flags.system {
		return sysinit.Render(in.systemRequest(d), target)
	}
	if target != string(in.manager()) {
		return nil, in.misuse("%s has no user services; add --system", target)
	}
	return d.Render(in.manager())
}

func (in *invocation) render(context.Context) error {
	_, daemons, err := in.selected()
	if err != nil {
		return err
	}
	var all []units.File
	for _, d := range daemons {
		rendered, err := in.filesOf(d)
		if err != nil {
			return in.cannot("render", d, err)
		}
		if len(rendered) == 0 {
			in.note("%s: %s", d.label, noUnit)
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
	if err := files.MkdirAll(in.flags.out, 0o755); err != nil {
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
