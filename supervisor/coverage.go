package supervisor

import (
	"context"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
)

// Coverage says what a daemon's staleness does and does not depend on.
type Coverage struct {
	// Covered lists what a change is noticed in.
	Covered []string `json:"covered,omitempty"`
	// Uncovered lists code that can change unnoticed, such as the sources that
	// "go run" compiles.
	Uncovered []string `json:"uncovered,omitempty"`
	// Watch holds the entries to add to the Spec's Watch, to cover those too.
	Watch []string `json:"watch,omitempty"`
}

// Coverage looks at the running daemon, or else at what a launch would run.
func (s *Supervisor) Coverage(ctx context.Context) (Coverage, error) {
	key, report, err := s.daemon.Code(ctx)
	if err != nil {
		return Coverage{}, err
	}
	var c Coverage
	c.Uncovered, c.Watch = stalekey.Uncovered(s.spec, report.Gaps)
	if report.Untracked {
		report.Covers = nil
		c.Uncovered = append(c.Uncovered, "its imports and libraries, which the toolctl that started it did not record; a restart records them")
	}
	c.Covered = slices.Concat(key.Covers(), report.Covers)
	return c, nil
}

// Covers returns the Covered part of [Supervisor.Coverage].
func (s *Supervisor) Covers(ctx context.Context) ([]string, error) {
	c, err := s.Coverage(ctx)
	return c.Covered, err
}
