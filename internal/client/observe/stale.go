package observe

import (
	"context"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// Staleness is a verdict, and the key that a launch would have now.
type Staleness struct {
	stalekey.Verdict
	Key stalekey.Key
}

// Staleness compares the holder's key with that of a launch made now.
func (in *Instance) Staleness(ctx context.Context, seen Observation) Staleness {
	unknown := func(why string) Staleness {
		return Staleness{Verdict: stalekey.Verdict{State: stalekey.Unknown, Reasons: []string{why}}}
	}
	now, err := in.Key(ctx, seen.Record.Path)
	if err != nil {
		return unknown(err.Error())
	}
	if now.Sum != "" && now.Sum == seen.Record.Key {
		return Staleness{stalekey.Verdict{State: stalekey.Fresh}, now}
	}
	resp, err := in.Ask(ctx, seen, wire.Request{Op: wire.OpKey})
	if err != nil || resp.Key == nil || resp.Key.Version == 0 {
		return unknown("the daemon has not said what it was launched from")
	}
	return Staleness{stalekey.Compare(*resp.Key, now), now}
}

// Key returns the key that a launch with this PATH would have now.
func (in *Instance) Key(ctx context.Context, path string) (stalekey.Key, error) {
	declared, err := envfile.Declared(in.Spec)
	if err != nil {
		return stalekey.Key{}, err
	}
	return in.Dir.Key(ctx, in.Spec, declared, path), nil
}
