package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Find returns the Supervisor of a daemon as it was last started or installed.
// A user's daemon has no project. If it never was started, the error
// matches [fs.ErrNotExist].
func Find(app, name, project string, opts Options) (*Supervisor, error) {
	s, err := New(toolctl.Spec{App: app, Name: name, Project: project, Command: []string{"unknown"}}, opts)
	if err != nil {
		return nil, err
	}
	return stored(s.dir, opts)
}

type neverStarted struct{}

func (neverStarted) Error() string        { return "it has never been started; start it first" }
func (neverStarted) Is(target error) bool { return target == fs.ErrNotExist }

func stored(dir instance.Dir, opts Options) (*Supervisor, error) {
	if err := dir.Check(); err != nil {
		return nil, err
	}
	launch, ok := dir.Launch()
	// A holder that has lost the file writes it again when it is poked.
	for deadline := time.Now().Add(time.Second); !ok; launch, ok = dir.Launch() {
		if _, held := lock.PokeAnchor(dir.Anchor()); !held || time.Now().After(deadline) {
			return nil, neverStarted{}
		}
		time.Sleep(5 * time.Millisecond)
	}
	opts.Manifest = launch.Source
	return newAt(dir, launch.Spec, opts)
}

// List finds an application's instances on disk, in every project, each with the
// Spec that it was last started with.
func List(app string, opts Options) ([]*Supervisor, error) { return list(app, opts, false) }

// list can include instances of which only the name is known: those that are
// damaged, or in the middle of their first start.
func list(app string, opts Options, nameless bool) ([]*Supervisor, error) {
	base, err := instance.Base(opts.StateDir)
	if err != nil {
		return nil, err
	}
	if err := files.CheckPrivate(filepath.Join(base, app)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	dirs, err := instance.List(base, app)
	if err != nil {
		return nil, err
	}
	var all []*Supervisor
	for _, dir := range dirs {
		s, err := stored(dir, opts)
		if err != nil && !exists(dir.Turn()) && !exists(dir.LaunchPath()) {
			continue // not an instance, so it may be the application's own directory
		}
		if errors.Is(err, fs.ErrNotExist) {
			if !nameless || !exists(dir.Turn()) {
				continue
			}
			s, err = newAt(dir, toolctl.Spec{App: app, Name: filepath.Base(string(dir))}, opts)
		}
		if err != nil {
			return nil, err
		}
		all = append(all, s)
	}
	return all, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// StopAll stops every instance of an application, each after those that need it.
// New starts wait until it has finished.
func StopAll(ctx context.Context, app string, opts Options) error {
	return stopAll(ctx, app, opts, false)
}

// KillAll is StopAll, and also ends their workers.
func KillAll(ctx context.Context, app string, opts Options) error {
	return stopAll(ctx, app, opts, true)
}

func stopAll(ctx context.Context, app string, opts Options, workers bool) error {
	base, err := instance.Base(opts.StateDir)
	if err != nil {
		return err
	}
	path := instance.Bar(base, app)
	if err := files.CheckPrivate(filepath.Dir(path)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	patient, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	bar, err := lock.Acquire(patient, path)
	if err != nil && patient.Err() != nil && ctx.Err() == nil {
		return errors.New("another stop of all daemons has been under way for five minutes; see what it waits for, or end it")
	} else if err != nil {
		return fmt.Errorf("cannot keep new starts out: %w", err)
	}
	defer func() { _ = bar.Release() }()
	all, err := list(app, opts, true)
	if err != nil {
		return err
	}

	var errs []error
	for len(all) > 0 {
		wave := slices.DeleteFunc(slices.Clone(all), func(s *Supervisor) bool { return slices.ContainsFunc(all, s.isNeededBy) })
		if len(wave) == 0 { // launches of different ages can form a cycle
			wave = slices.Clone(all)
		}
		failures := make([]error, len(wave))
		var group sync.WaitGroup
		slots := make(chan struct{}, 64)
		for i, s := range wave {
			slots <- struct{}{}
			group.Go(func() {
				defer func() { <-slots }()
				if err := s.stop(ctx, workers); err != nil {
					failures[i] = fmt.Errorf("cannot stop %s: %w", s.spec.ID(), err)
				}
			})
		}
		group.Wait()
		errs = append(errs, failures...)
		all = slices.DeleteFunc(all, func(s *Supervisor) bool { return slices.Contains(wave, s) })
	}
	return errors.Join(errs...)
}

func (s *Supervisor) isNeededBy(other *Supervisor) bool {
	return slices.Contains(other.spec.Needs, toolctl.Need{Name: s.spec.Name, Project: s.spec.Project})
}

// Prune clears what an application's dead instances have left, and returns
// them. A stopped instance loses its records, logs and history, and keeps
// its data and workers. One whose project has been deleted is uninstalled, and
// loses its data too, unless a worker still runs.
func Prune(ctx context.Context, app string, opts Options) ([]*Supervisor, error) {
	all, err := list(app, opts, true)
	if err != nil {
		return nil, err
	}
	var pruned []*Supervisor
	var errs []error
	for _, s := range all {
		if done, err := s.prune(ctx); err != nil {
			errs = append(errs, fmt.Errorf("cannot prune %s: %w", s.spec.ID(), err))
		} else if done {
			pruned = append(pruned, s)
		}
	}
	return pruned, errors.Join(errs...)
}

func (s *Supervisor) prune(ctx context.Context) (bool, error) {
	o, err := s.takeTurn(ctx, pruning)
	if err != nil {
		return false, err
	}
	defer o.done()
	_, err = os.Stat(s.spec.Project)
	deleted := s.spec.Project != "" && errors.Is(err, fs.ErrNotExist)
	if deleted {
		if _, err := o.uninstall(ctx); err != nil {
			return false, err
		}
	} else {
		status, err := s.status(ctx, true)
		if err != nil || status.Installed || status.Backend != "" || status.State != Stopped && status.State != Failed {
			return false, err
		}
	}
	if err := o.takeDown(ctx, "it was pruned"); err != nil {
		return false, err
	}
	gate, err := lock.Try(s.dir.Gate())
	if errors.Is(err, lock.ErrHeld) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() { _ = gate.Release() }()

	keep := []string{s.dir.Gate(), s.dir.Turn()} // until the last
	if !deleted || s.hasWorkers() {
		keep = append(keep, s.dir.Data(), s.dir.Workers())
	}
	entries, err := os.ReadDir(string(s.dir))
	for _, entry := range entries {
		if path := filepath.Join(string(s.dir), entry.Name()); !slices.Contains(keep, path) {
			err = errors.Join(err, os.RemoveAll(path))
		}
	}
	err = errors.Join(err, files.Remove(s.dir.Gate()), files.Remove(s.dir.Turn()))
	os.Remove(string(s.dir)) // it stays if it holds data
	return err == nil, err
}

// hasWorkers reports whether any runs. One whose record cannot be read counts.
func (s *Supervisor) hasWorkers() bool {
	workers, err := spawn.List(s.dir.Workers())
	return err != nil || slices.ContainsFunc(workers, func(w spawn.Worker) bool {
		status, err := w.Status()
		return err != nil || status.State == spawn.Running
	})
}
