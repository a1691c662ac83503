package supervisor

import (
	"context"
	"io"

	"github.com/toolctl-dev/toolctl/internal/instance"
	"github.com/toolctl-dev/toolctl/internal/journal"
	"github.com/toolctl-dev/toolctl/internal/logfile"
	"github.com/toolctl-dev/toolctl/internal/logfile/tail"
)

// Logs writes the last lines of the daemon's output to w, or all that is kept if
// lines is negative. With follow it goes on until ctx ends, and then returns nil.
func (s *Supervisor) Logs(ctx context.Context, w io.Writer, lines int, follow bool) error {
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
