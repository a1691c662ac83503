package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/graph"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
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
	// A holder that has lost the file writes it again when its backup lock is notified.
	for deadline := time.Now().Add(time.Second); !ok; launch, ok = dir.Launch() {
		if _, held := lock.NotifyBackup(dir.BackupLockKey()); !held || time.Now().After(deadline) {
			return nil, neverStarted{}
		}
		time.Sleep(5 * time.Millisecond)
	}
	opts.Manifest, opts.Needs = launch.Source, nil
	return newAt(dir, launch.Spec, opts, launch.Needs)
}

// List finds an application's instances on disk, in every project, each with the
// Spec that it was last started with. If some cannot be read, it returns the
// others together with the error.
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
	var errs []error
	for _, dir := range dirs {
		s, err := stored(dir, opts)
		if err != nil && !exists(dir.OperationLock()) && !exists(dir.LaunchPath()) {
			continue // not an instance, so it may be the application's own directory
		}
		if errors.Is(err, fs.ErrNotExist) {
			if !nameless || !exists(dir.OperationLock()) {
				continue
			}
			s, err = newAt(dir, toolctl.Spec{App: app, Name: filepath.Base(string(dir))}, opts, nil)
		}
		if err != nil {
			errs = append(errs, err)
		} else {
			all = append(all, s)
		}
	}
	return all, errors.Join(errs...)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// StopAll stops every instance of an application, each after those that need it.
// New starts wait until it has finished. An instance that cannot be read or
// stopped is reported, and the rest are stopped.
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
	path := instance.StopAllLock(base, app)
	if err := files.CheckPrivate(filepath.Dir(path)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	held, err := lock.Acquire(bounded, path)
	if err != nil && bounded.Err() != nil && ctx.Err() == nil {
		return errors.New("another stop of all daemons has been under way for five minutes; see what it waits for, or end it")
	} else if err != nil {
		return fmt.Errorf("cannot keep new starts out: %w", err)
	}
	defer func() { _ = held.Release() }()
	all, err := list(app, opts, true)
	errs := make([]error, len(all), len(all)+1)
	graph.New(len(all), func(i int) (toolctl.Need, []toolctl.Need) {
		return toolctl.Need{Name: all[i].spec.Name, Project: all[i].spec.Project}, all[i].spec.Needs
	}).Reversed().Walk(64, func(i, _ int) bool {
		if err := all[i].daemon.Stop(ctx, workers); err != nil {
			errs[i] = fmt.Errorf("cannot stop %s: %w", all[i].spec.ID(), public(err))
		}
		return true
	})
	return errors.Join(append(errs, err)...)
}

// Prune clears what an application's dead instances have left, and returns
// them. A stopped instance loses its records, logs and history, and keeps
// its data and workers. One whose project has been deleted is uninstalled, and
// loses its data too, unless a worker still runs.
func Prune(ctx context.Context, app string, opts Options) ([]*Supervisor, error) {
	all, err := list(app, opts, true)
	var pruned []*Supervisor
	errs := []error{err}
	for _, s := range all {
		inactive := func() (bool, error) {
			status, err := s.Status(ctx)
			return !status.Installed && status.Backend == "" && (status.State == Stopped || status.State == Due || status.State == Done && s.spec.RunsAtEachLaunch() || status.State == Failed), err
		}
		if done, err := s.daemon.Prune(ctx, inactive); err != nil {
			errs = append(errs, fmt.Errorf("cannot prune %s: %w", s.spec.ID(), public(err)))
		} else if done {
			pruned = append(pruned, s)
		}
	}
	return pruned, errors.Join(errs...)
}
