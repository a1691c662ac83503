package observe

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// Staleness is a verdict, and the key that a launch would have now.
type Staleness struct {
	stalekey.Verdict
	Key stalekey.Key
	// CodeChanged says that an import, a loaded file or an expanded variable has
	// changed, which the key's sum does not show.
	CodeChanged bool
	// NewShell says that the launch is to take the caller's PATH.
	NewShell bool
}

// Staleness compares what the holder runs with what a launch would run now.
func (in *Instance) Staleness(ctx context.Context, seen Observation) Staleness {
	unknown := func(why string) Staleness {
		return Staleness{Verdict: stalekey.Verdict{State: stalekey.Unknown, Reasons: []string{why}}}
	}
	const silent = "the daemon has not said what it was launched from"
	// The holder checks its imports and libraries while this process checks the key.
	var code stalekey.Report
	asked := make(chan error, 1)
	if seen.Record.Tracks {
		go func() {
			var err error
			code, err = in.Code(ctx, seen, false)
			asked <- err
		}()
	} else {
		asked <- nil
	}
	s, err := in.nextKey(ctx, seen.Record.Path)
	if askErr := <-asked; err != nil {
		return unknown(err.Error())
	} else if askErr != nil {
		code.Errors = []string{silent}
	}
	notes := s.Notes
	if s.State = stalekey.Fresh; !s.Key.HasSum(seen.Record.Key) {
		resp, err := in.Ask(ctx, seen, wire.Request{Op: wire.OpKey})
		if err != nil || resp.Key == nil || resp.Key.Version == 0 {
			return unknown(silent)
		}
		s.Verdict = stalekey.Compare(*resp.Key, s.Key)
	}
	s.CodeChanged = len(code.Changes) > 0 || s.State == stalekey.Stale && s.Key.Sum == seen.Record.Key
	s.Verdict = s.With(code, s.Key)
	if !s.NewShell {
		s.Notes = notes
	}
	return s
}

// Code asks the holder about the imports and libraries of its program.
func (in *Instance) Code(ctx context.Context, seen Observation, detailed bool) (stalekey.Report, error) {
	resp, err := in.Ask(ctx, seen, wire.Request{Op: wire.OpCode, Detailed: detailed})
	if err != nil || resp.Code == nil {
		return stalekey.Report{}, err
	}
	return *resp.Code, nil
}

// nextKey returns the key of the next launch. That keeps the captured PATH,
// unless the caller is in a Nix shell with a build that has not run yet.
func (in *Instance) nextKey(ctx context.Context, captured string) (s Staleness, err error) {
	if s.Key, err = in.Key(ctx, captured); err != nil {
		return s, err
	}
	path := os.Getenv("PATH")
	if path == captured || path == "" || !s.Key.DependsOnPath(in.Spec) {
		return s, nil
	}
	here, err := in.Key(ctx, path)
	running, other := stalekey.OtherProgram(s.Key, here)
	if err != nil || other == "" {
		return s, err
	}
	if s.NewShell = in.takesShell(here); s.NewShell {
		s.Key = here
	}
	s.Notes = []string{fmt.Sprintf("this shell would run %s in place of %s; restart it to take that", other, running)}
	return s, nil
}

// takesShell reports whether a caller's programs replace the daemon's. Each
// build does so once, so that an older shell cannot undo a newer one's start.
func (in *Instance) takesShell(here stalekey.Key) bool {
	builds := here.Builds()
	if builds == "" {
		return false
	}
	if _, installed := in.Installed(); installed && in.Spec.Project == "" {
		return false // a project's shell says nothing of the user's own services
	}
	last, known := in.Dir.Launch()
	return known && !slices.Contains(last.Replaced, builds)
}

// Key returns the key that a launch with this PATH would have now.
func (in *Instance) Key(ctx context.Context, path string) (stalekey.Key, error) {
	input, err := in.KeyInput(path)
	if err != nil {
		return stalekey.Key{}, err
	}
	return stalekey.Compute(ctx, input), nil
}

// KeyInput returns what [Instance.Key] is computed from.
func (in *Instance) KeyInput(path string) (stalekey.Input, error) {
	spec := in.Spec
	if in.Needs != nil {
		spec = in.Needs().Expand(spec)
	}
	declared, err := envfile.Declared(spec)
	return in.Dir.KeyInput(spec, declared, path), err
}
