package execute

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Prune clears what a dead instance has left, and reports whether it was one.
// Unless its project has been deleted, it is dead only if inactive says so.
func (d *Daemon) Prune(ctx context.Context, inactive func() (bool, error)) (bool, error) {
	o, err := d.begin(ctx, instance.Prune, false)
	if err != nil {
		return false, err
	}
	defer o.end()
	_, err = os.Stat(d.spec.Project)
	deleted := d.spec.Project != "" && errors.Is(err, fs.ErrNotExist)
	if deleted {
		if _, err := o.uninstall(ctx); err != nil {
			return false, err
		}
	} else if ok, err := inactive(); !ok || err != nil {
		return false, err
	}
	if err := o.stopEverything(ctx, "it was pruned"); err != nil {
		return false, err
	}
	held, err := lock.Try(d.dir.InstanceLock())
	if errors.Is(err, lock.ErrHeld) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() { _ = held.Release() }()

	keep := []string{d.dir.InstanceLock(), d.dir.OperationLock()} // until the last
	if !deleted || d.hasWorkers() {
		keep = append(keep, d.dir.Data(), d.dir.Workers())
		if d.dir.TaskRun().Incomplete { // or what it left would count as done
			keep = append(keep, d.dir.TaskRunPath())
		}
	}
	entries, err := os.ReadDir(string(d.dir))
	for _, entry := range entries {
		if path := filepath.Join(string(d.dir), entry.Name()); !slices.Contains(keep, path) {
			err = errors.Join(err, os.RemoveAll(path))
		}
	}
	err = errors.Join(err, files.Remove(d.dir.InstanceLock()), files.Remove(d.dir.OperationLock()))
	os.Remove(string(d.dir)) // it stays if it holds data
	return err == nil, err
}

// hasWorkers reports whether any runs. One whose record cannot be read counts.
func (d *Daemon) hasWorkers() bool {
	workers, err := spawn.List(d.dir.Workers())
	return err != nil || slices.ContainsFunc(workers, func(w spawn.Worker) bool {
		status, err := w.Status()
		return err != nil || status.State == spawn.Running
	})
}
