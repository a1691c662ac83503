package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

func (in *invocation) initManifest(context.Context) error {
	path := cmp.Or(in.flags.config, manifest.FileName)
	var procfile string
	if len(in.args) > 0 {
		procfile = in.args[0]
	}
	starter, err := manifest.NewStarter(filepath.Dir(path), procfile)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return &problem{status: exitFailed, err: fmt.Errorf("cannot write %s: it exists already", path), hint: `edit it, and test it with "toolctl check"`}
	} else if err != nil {
		return fmt.Errorf("cannot write a manifest: %w", err)
	}
	_, err = file.Write(starter.Content)
	if err = errors.Join(err, file.Close()); err != nil {
		os.Remove(path) // half a manifest would block the next try
		return fmt.Errorf("cannot write a manifest: %w", err)
	}
	for _, warning := range starter.Warnings {
		in.warn("%s", warning)
	}
	if starter.Procfile != "" {
		in.result("wrote %s from %s", path, starter.Procfile)
	} else {
		in.result("wrote %s", path)
	}
	next := []string{app, "start"}
	if in.flags.config != "" {
		next = append(next, "--config", path)
	}
	in.note(`hint: look it over, then run "%s"`, text.Shell(next...))
	return nil
}
