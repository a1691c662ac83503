package server

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/daemon"
	"github.com/toolctl-dev/toolctl/examples/jobd/api"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

const (
	cancelGrace = 5 * time.Second
	keptJobs    = 1000 // of those that have ended
)

// runJobs runs each job that has not ended. Those that an earlier daemon
// left are treated as new ones are, so recovery has no code of its own. If the
// store cannot be written the daemon ends, and the next one goes on from there.
func (s *server) runJobs(ctx context.Context, _ *daemon.Daemon) error {
	var attending sync.WaitGroup
	defer attending.Wait()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	leftovers, err := s.unclaimedWorkers()
	if err != nil {
		slog.Warn("cannot list the workers", "error", err)
	}
	for _, w := range leftovers {
		_ = w.Forget(ctx) // one that runs stays, as an orphan
	}
	newest := 0
	return s.until(ctx, func() bool {
		for _, j := range s.jobs() {
			if j.ID > newest && !j.Over() {
				newest = j.ID
				attending.Go(func() {
					if err := s.runJob(ctx, j); err != nil {
						fail(err)
					}
				})
			}
		}
		return false
	})
}

// runJob runs a job until it ends. The daemon may be killed at any line of it.
func (s *server) runJob(ctx context.Context, j job) error {
	w, err := s.worker(ctx, j)
	switch {
	case ctx.Err() != nil:
		return nil
	case err != nil && j.State == api.Running:
		return s.end(j, ending{State: api.Lost, Code: -1})
	case err != nil:
		return s.end(j, ending{State: api.Failed, Code: -1, Error: err.Error()})
	case j.State == api.Queued:
		if err := s.record(event{ID: j.ID, StartedAs: w.PID}); err != nil {
			return err
		}
	}

	outcome := api.Exited
	if s.cancelledWhileRunning(ctx, j.ID, w) {
		outcome = api.Cancelled
		if err := w.Stop(ctx, cancelGrace); err != nil && ctx.Err() == nil {
			slog.Warn("cannot cancel a job", "id", j.ID, "error", err)
		}
	}
	status, err := w.Wait(ctx)
	if err != nil {
		return err
	}
	if status.State == spawn.Gone {
		outcome = api.Lost
	}
	if err := s.end(j, ending{State: outcome, Code: status.Code, Time: status.Ended}); err != nil {
		return err
	}
	return w.Forget(ctx) // only now that the store has the status
}

// worker starts the job's worker, unless an earlier daemon has.
func (s *server) worker(ctx context.Context, j job) (spawn.Worker, error) {
	if j.State == api.Running {
		return spawn.Find(s.daemon.WorkerDir(), j.Worker)
	}
	return spawn.Start(ctx, spawn.Command{
		Argv: words(j.Command.Argv), Dir: string(j.Command.Dir), Env: words(j.Command.Env), Output: j.Output,
		Registry: s.daemon.WorkerDir(), Name: j.Worker, Logger: slog.Default(),
	})
}

func words(raw [][]byte) (words []string) {
	for _, word := range raw {
		words = append(words, string(word))
	}
	return words
}

// cancelledWhileRunning waits until the worker ends or the job is cancelled.
func (s *server) cancelledWhileRunning(ctx context.Context, id int, w spawn.Worker) bool {
	running, ended := context.WithCancel(ctx)
	defer ended()
	go func() {
		_, _ = w.Wait(running)
		ended()
	}()
	return s.until(running, func() bool {
		j, _ := s.job(id)
		return j.Cancelling
	}) == nil
}

// end records how a job has ended, and drops the jobs that ended longest ago.
func (s *server) end(j job, how ending) error {
	how.Time = cmp.Or(how.Time, time.Now())
	if err := s.record(event{ID: j.ID, Ended: &how}); err != nil {
		return err
	}
	over := slices.DeleteFunc(s.jobs(), func(j job) bool { return !j.Over() })
	slices.SortFunc(over, func(a, b job) int { return a.Ended.Compare(b.Ended) })
	for _, old := range over[:max(0, len(over)-keptJobs)] {
		if err := os.Remove(old.Output); err != nil && !errors.Is(err, fs.ErrNotExist) {
			slog.Warn("cannot remove the output of an old job", "error", err)
		}
		if err := s.record(event{ID: old.ID, Dropped: true}); err != nil {
			return err
		}
	}
	return nil
}
