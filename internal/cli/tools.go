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
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/stalekey/gokey"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

func (in *invocation) initManifest(context.Context) error {
	path := cmp.Or(in.flags.config, manifest.FileName)
	content, fromProcfile, err := manifest.Starter(filepath.Dir(path))
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return &problem{status: exitFailed, err: fmt.Errorf("cannot write %s: it exists already", path), hint: `edit it, and test it with "toolctl check"`}
	} else if err != nil {
		return fmt.Errorf("cannot write a manifest: %w", err)
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Close()); err != nil {
		os.Remove(path) // half a manifest would block the next try
		return fmt.Errorf("cannot write a manifest: %w", err)
	}
	if fromProcfile {
		in.result("wrote %s from the Procfile", path)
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

func (in *invocation) prune(ctx context.Context) error {
	pruned, err := supervisor.Prune(ctx, app, in.options("prune", ""))
	in.waited("prune")
	for _, s := range pruned {
		label := s.Spec().Name
		if project := s.Spec().Project; project != "" {
			label += " in " + tilde(project)
		}
		in.result("%s: pruned", label)
	}
	if err == nil && len(pruned) == 0 {
		in.note("there is nothing to prune")
	}
	return err
}

func (in *invocation) key(ctx context.Context) error {
	var key string
	var err error
	switch what := in.args[0]; {
	case in.flags.goPackage && in.flags.entry:
		return in.misuse("--entry is for a program in the Nix store, not for --go")
	case in.flags.goPackage:
		key, err = gokey.Package(ctx, ".", what)
	default:
		if what, err = filepath.Abs(what); err == nil {
			key, err = stalekey.Program(ctx, what, in.flags.entry)
		}
	}
	if err != nil {
		return fmt.Errorf("cannot compute the key of %s: %w", in.args[0], err)
	}
	in.result("%s", key)
	return nil
}

func (in *invocation) spawn(ctx context.Context) error {
	if len(in.argv) == 0 {
		return in.misuse(`give a command after "--": toolctl spawn -- CMD...`)
	}
	worker, err := spawn.Start(ctx, spawn.Command{Argv: in.argv, Output: in.flags.log, Backend: spawn.Backend(in.flags.backend), Logger: in.logger()})
	if err != nil {
		return fmt.Errorf("cannot spawn %s: %w", in.argv[0], err)
	}
	in.result("%d", worker.PID)
	return nil
}
