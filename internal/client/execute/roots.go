package execute

import (
	"context"
	"maps"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
)

// hashAndProtect does the slow part of a launch while the old daemon still serves,
// and outside the time that the new one has to start.
//
// A running daemon has its own garbage-collection roots. These are for a launch
// that comes later, at a connection, at login or after a crash, when the dev
// shell that it came from may be gone.
func (o *operation) hashAndProtect(ctx context.Context, l *launch) {
	o.protect(ctx, l, "keeper")
	_ = stalekey.Unprotect(o.dir.Roots("upgrade")) // a root too many costs only disk
	if l.Can.Units {
		o.warnOfTemporary(l.next.Keeper, l.program.Argv[0])
	}
}

// unprotect removes the roots of a daemon that will not be launched again.
func (o *operation) unprotect() {
	for _, set := range []string{"keeper", "upgrade"} {
		_ = stalekey.Unprotect(o.dir.Roots(set)) // a root too many costs only disk
	}
}

func (o *operation) protect(ctx context.Context, l *launch, set string) {
	paths := stalekey.StorePathsIn(slices.Concat(
		l.program.Argv, o.spec.Ready.Command, o.spec.Health.Probe.Command, o.spec.EnvFiles,
		[]string{o.spec.Dir}, slices.Collect(maps.Values(l.program.Env)),
	))
	if _, inStore := stalekey.StorePathOf(l.program.Argv[0]); inStore || len(paths) > 0 || len(o.spec.Watch) > 0 {
		o.progress("hashing its files")
		paths = append(paths, o.dir.Key(ctx, l.program.Spec, l.program.Declared, l.next.Base["PATH"]).StorePaths()...)
	}
	if keeper, inStore := stalekey.StorePathOf(l.next.Keeper); inStore {
		paths = append(paths, keeper)
	}
	if err := stalekey.Protect(ctx, o.dir.Roots(set), paths); err != nil {
		o.opts.Logger.Warn("a later launch is not protected from Nix's garbage collector", "error", err)
	}
}
