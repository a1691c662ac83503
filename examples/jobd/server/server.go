// Package server is jobd's daemon. It imports nothing of the client, so its key
// ("toolctl key --go") changes only when the daemon's code changes.
package server

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
	"github.com/toolctl-dev/toolctl/daemon/store"
	"github.com/toolctl-dev/toolctl/examples/jobd/api"
)

type server struct {
	daemon    *daemon.Daemon
	db        *store.Store[state, event]
	outputDir string
	methods   map[string]method
	changed   sync.Cond // after each write to db
}

// Main runs the daemon until it is stopped.
func Main(ctx context.Context, spec toolctl.Spec) daemon.Exit {
	s := &server{methods: map[string]method{}, changed: sync.Cond{L: new(sync.Mutex)}}
	return daemon.Main(ctx, daemon.Config{Spec: spec, Start: s.start, AfterReady: s.runJobs, Logger: slog.Default()})
}

func (s *server) start(ctx context.Context, d *daemon.Daemon) error {
	dir, err := d.DataDir()
	if err != nil {
		return err
	}
	s.daemon, s.outputDir = d, filepath.Join(dir, "output")
	if err := os.MkdirAll(s.outputDir, 0o700); err != nil {
		return err
	}
	s.db, err = store.Open(ctx, filepath.Join(dir, "store"), (*state).apply, store.Options{
		// Going on without some events could run a job twice.
		AcceptLoss: func(l *store.Loss) bool { return l.Kept == l.Last && !l.MaybeMore },
		Logger:     slog.Default(),
	})
	if err != nil {
		return err
	}
	d.OnStop(func(context.Context) error { return s.db.Close() })

	handle(s, api.Submit, s.submit)
	handle(s, api.List, s.list)
	handle(s, api.Show, s.show)
	handle(s, api.Wait, s.wait)
	handle(s, api.Cancel, s.cancel)
	handle(s, api.Orphans, s.orphans)
	go s.serveStreams(ctx, d.Listener())
	return nil
}

func (s *server) jobs() (jobs []job) {
	s.db.View(func(st state) { jobs = st.oldestFirst() })
	return jobs
}

func (s *server) job(id int) (j job, err error) {
	s.db.View(func(st state) { j = st.Jobs[id] })
	if j.ID == 0 {
		return j, fmt.Errorf(`there is no job %d; see "jobd list"`, id)
	}
	return j, nil
}

func (s *server) record(e event) error {
	defer s.announce()
	return s.db.Append(e)
}

func (s *server) announce() {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	s.changed.Broadcast()
}

// until returns nil once done, which is asked after each write, returns true.
func (s *server) until(ctx context.Context, done func() bool) error {
	defer context.AfterFunc(ctx, s.announce)()
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	for !done() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		s.changed.Wait()
	}
	return nil
}
