package supervisor

import (
	"cmp"
	"context"
	"io"

	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/state/journal"
	"github.com/toolctl-dev/toolctl/internal/state/logfile/tail"
)

// LogOptions choose what [Supervisor.Logs] writes. The zero value selects all
// that is kept.
type LogOptions struct {
	// Last limits the past output to that many lines. Zero selects all of it, and
	// a negative number none.
	Last int
	// Follow goes on with new output until the context ends, which is no error.
	Follow bool
}

// Logs writes the daemon's output to w.
func (s *Supervisor) Logs(ctx context.Context, w io.Writer, opts LogOptions) error {
	lines, follow := max(opts.Last, 0), opts.Follow
	if opts.Last == 0 {
		lines = -1
	}
	if err := s.dir.Check(); err != nil {
		return err
	}
	// A keeper writes the file on every backend; a native daemon has only its stdout.
	last, _ := s.dir.Launch()
	found, _ := s.in.Installed()
	if s.spec.Native && registry.Get(cmp.Or(s.dir.Record().Backend, found.Backend, last.Backend)).Journal {
		return journal.Show(ctx, w, s.in.JournalName(), lines, follow)
	}
	return tail.Show(ctx, w, s.dir.Log(), lines, follow)
}
