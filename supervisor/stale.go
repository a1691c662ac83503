package supervisor

import (
	"context"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// staleness is a verdict, and the key that a launch would have now.
type staleness struct {
	stalekey.Verdict
	key stalekey.Key
}

func (s *Supervisor) staleness(ctx context.Context, seen sight) staleness {
	unknown := func(why string) staleness {
		return staleness{Verdict: stalekey.Verdict{State: stalekey.Unknown, Reasons: []string{why}}}
	}
	now, err := s.key(ctx, seen.record.Path)
	if err != nil {
		return unknown(err.Error())
	}
	if now.Sum != "" && now.Sum == seen.record.Key {
		return staleness{stalekey.Verdict{State: stalekey.Fresh}, now}
	}
	resp, err := s.ask(ctx, seen, wire.Request{Op: wire.OpKey})
	if err != nil || resp.Key == nil || resp.Key.Version == 0 {
		return unknown("the daemon has not said what it was launched from")
	}
	return staleness{stalekey.Compare(*resp.Key, now), now}
}

func (s *Supervisor) key(ctx context.Context, path string) (stalekey.Key, error) {
	declared, err := envfile.Declared(s.spec)
	if err != nil {
		return stalekey.Key{}, err
	}
	return s.dir.Key(ctx, s.spec, declared, path), nil
}

// Covers says in sentences what the staleKey covers, so that a user knows when
// to add to the Spec's Watch.
func (s *Supervisor) Covers(ctx context.Context) ([]string, error) {
	p, err := s.preview(false)
	if err != nil {
		return nil, err
	}
	key, err := s.key(ctx, p.launch.Base["PATH"])
	return key.Covers(), err
}
