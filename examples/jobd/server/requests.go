package server

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/examples/jobd/api"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

func (s *server) submit(ctx context.Context, sub api.Submission) (api.Job, error) {
	if len(sub.Argv) == 0 || sub.Token == "" {
		return api.Job{}, errors.New("a submission needs a command and a token")
	}
	var id int
	err := s.db.Update(func(st state) ([]event, error) {
		for _, j := range st.Jobs {
			if j.Token == sub.Token {
				id = j.ID
				return nil, nil
			}
		}
		id = st.LastID + 1
		// The id alone could name an orphan, since a new store counts from 1.
		worker := fmt.Sprintf("%d-%s", id, rand.Text()[:8])
		return []event{{ID: id, Submitted: &job{Token: sub.Token, Worker: worker, Command: sub, Job: api.Job{
			ID: id, Title: title(sub.Argv), State: api.Queued, Code: -1,
			Output: filepath.Join(s.outputDir, worker+".log"), Submitted: time.Now(),
		}}}}, nil
	})
	if err != nil {
		return api.Job{}, err
	}
	s.announce()
	return s.await(ctx, id, func(j api.Job) bool { return j.State != api.Queued })
}

func title(argv [][]byte) string {
	var words []string
	for _, arg := range argv {
		word := strconv.Quote(string(arg))
		if len(arg) > 0 && len(word) == len(arg)+2 && !bytes.ContainsRune(arg, ' ') {
			word = string(arg)
		}
		words = append(words, word)
	}
	return fmt.Sprintf("%.200s", strings.Join(words, " "))
}

func (s *server) list(context.Context, struct{}) ([]api.Job, error) {
	list := []api.Job{}
	for _, j := range s.jobs() {
		list = append(list, j.Job)
	}
	return list, nil
}

func (s *server) show(_ context.Context, id int) (api.Job, error) {
	j, err := s.job(id)
	return j.Job, err
}

func (s *server) wait(ctx context.Context, id int) (api.Job, error) {
	return s.await(ctx, id, api.Job.Over)
}

func (s *server) cancel(ctx context.Context, id int) (api.Job, error) {
	if j, err := s.job(id); err != nil || j.Over() {
		return j.Job, err
	}
	if err := s.record(event{ID: id, Cancelling: true}); err != nil {
		return api.Job{}, err
	}
	return s.wait(ctx, id)
}

// await returns a job once it is as wanted. If this daemon stops first, the
// client asks the next one.
func (s *server) await(ctx context.Context, id int, wanted func(api.Job) bool) (api.Job, error) {
	ctx, cancel := s.daemon.UntilStopping(ctx)
	defer cancel()
	var j job
	var unknown error
	err := s.until(ctx, func() bool {
		j, unknown = s.job(id)
		return unknown != nil || wanted(j.Job)
	})
	return j.Job, errors.Join(err, unknown)
}

func (s *server) orphans(context.Context, struct{}) ([]api.Orphan, error) {
	workers, err := s.unclaimedWorkers()
	orphans := []api.Orphan{}
	for _, w := range workers {
		if status, _ := w.Status(); status.State == spawn.Running {
			orphans = append(orphans, api.Orphan{Name: w.Name, PID: w.PID, Started: w.Started})
		}
	}
	return orphans, err
}

// unclaimedWorkers returns those for which no job waits.
func (s *server) unclaimedWorkers() ([]spawn.Worker, error) {
	workers, err := spawn.List(s.daemon.WorkerDir())
	jobs := s.jobs() // second, so that it has the job of every worker listed
	return slices.DeleteFunc(workers, func(w spawn.Worker) bool {
		return slices.ContainsFunc(jobs, func(j job) bool { return j.Worker == w.Name && !j.Over() })
	}), err
}
