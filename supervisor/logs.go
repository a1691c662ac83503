package supervisor

import (
	"context"
	"io"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/journal"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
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
	record := s.dir.Record()
	last, _ := s.dir.Launch()
	found, installed := s.installed()
	if s.spec.Native && (record.Backend == instance.Systemd || record.Backend == "" && (last.Backend == instance.Systemd || installed && found.backend == instance.Systemd)) {
		return journal.Show(ctx, w, s.journalName(), lines, follow)
	}
	return tail.Show(ctx, w, s.dir.Log(), lines, follow)
}

func (s *Supervisor) journalName() string { return s.spec.App + "-" + s.spec.ID() }

// logLines is how much of its output a StartError carries.
const logLines = 20

func (s *Supervisor) startError(ctx context.Context, record instance.Record, reason string) error {
	failure := &StartError{Reason: reason}
	if record.Backend == instance.Systemd && !record.Hosted {
		failure.Log, _ = journal.Since(ctx, s.journalName(), record.Attempt, logLines)
	} else if record.Attempt != "" {
		failure.Log = logfile.Since(s.dir.Log(), record.Attempt, logLines)
	}
	return failure
}
