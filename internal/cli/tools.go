package cli

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/stalekey/gokey"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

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
