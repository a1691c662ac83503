package spawn

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// A registry holds, in format 1:
//
//	NAME.json    a record, on one line; the command runs if and only if it appears
//	NAME.status  blanks, and later "ID CODE"; its time is that of the exit
//	.lock        held by whoever starts a worker
//	.start/ID/   what a start needs while it is under way
const (
	format       = 1
	recordSuffix = ".json"
	statusSuffix = ".status"
	lockName     = ".lock"
	scratchName  = ".start"
)

type record struct {
	Format   int        `json:"format"`
	ID       string     `json:"id"`
	Name     string     `json:"name"`
	Registry string     `json:"registry,omitempty"`
	Started  time.Time  `json:"started"`
	Backend  Backend    `json:"backend"`
	Unit     string     `json:"unit,omitempty"`
	Process  proc.ID    `json:"process"`
	Group    proc.Group `json:"group"`
}

// MarshalJSON encodes the handle, with the identity of its processes.
func (w Worker) MarshalJSON() ([]byte, error) {
	return json.Marshal(record{format, w.id, w.Name, w.Registry, w.Started, w.Backend, w.Unit, w.process, w.group})
}

// UnmarshalJSON decodes a handle. For one in a newer format, the error matches
// [errors.ErrUnsupported].
func (w *Worker) UnmarshalJSON(data []byte) error {
	var r *record
	switch err := json.Unmarshal(data, &r); {
	case r != nil && r.Format > format:
		return fmt.Errorf("the worker is stored in format %d, and this program reads %d; upgrade it: %w", r.Format, format, errors.ErrUnsupported)
	case err != nil || r == nil:
		return err
	case r.Format < 1 || r.Registry != "" && checkName(r.Name) != nil:
		return errors.New("this is not the handle of a worker")
	}
	*w = Worker{r.Name, r.Registry, r.Process.PID, r.Started, r.Backend, r.Unit, r.ID, r.Process, r.Group}
	return nil
}

func (w Worker) file(suffix string) string { return filepath.Join(w.Registry, w.Name+suffix) }

// recordedStatus returns Exited or, for want of a status, Gone.
func (w Worker) recordedStatus() (Status, error) {
	gone := Status{State: Gone, Code: -1}
	if w.Registry == "" {
		return gone, nil
	}
	data, err := os.ReadFile(w.file(statusSuffix))
	var info fs.FileInfo
	if err == nil {
		info, err = os.Stat(w.file(statusSuffix))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return gone, nil
	} else if err != nil {
		return Status{Code: -1}, fmt.Errorf("read the status of worker %s: %w", w.Name, err)
	}
	code, ok := parseStatus(string(data), w.id)
	if !ok {
		return gone, nil
	}
	return Status{State: Exited, Code: code, Ended: info.ModTime()}, nil
}

func parseStatus(content, id string) (code int, ok bool) {
	line, _, whole := strings.Cut(content, "\n")
	digits, ours := strings.CutPrefix(line, id+" ")
	number, err := strconv.ParseUint(digits, 10, 16)
	return int(number), whole && ours && err == nil
}

// Forget takes a worker that has ended out of its registry, which frees its
// name. Forgetting it twice is fine.
func (w Worker) Forget(ctx context.Context) error {
	if err := w.forget(ctx); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("forget worker %s: %w", w.Name, err)
	}
	return nil
}

func (w Worker) forget(ctx context.Context) error {
	switch status, err := w.Status(); {
	case err != nil:
		return err
	case status.State == Running:
		return errors.New("it still runs; stop it or wait for it first")
	case w.Registry == "":
		return nil
	}
	release, err := lockRegistry(ctx, w.Registry)
	if err != nil {
		return err
	}
	defer release()
	if current, err := Find(w.Registry, w.Name); err != nil || current.id != w.id {
		return err
	}
	return errors.Join(files.Remove(w.file(recordSuffix)), files.Remove(w.file(statusSuffix)))
}

// lockRegistry locks a registry, and clears what a killed start has left in it.
func lockRegistry(ctx context.Context, registry string) (release func(), err error) {
	held, err := lock.Acquire(ctx, filepath.Join(registry, lockName))
	if err != nil {
		return nil, fmt.Errorf("lock the registry: %w", err)
	}
	os.RemoveAll(filepath.Join(registry, scratchName))
	return func() { _ = held.Release() }, nil
}

// Find returns the worker of that name in a registry. If there is none, the
// error matches [fs.ErrNotExist].
func Find(registry, name string) (Worker, error) {
	if err := checkName(name); err != nil {
		return Worker{}, err
	}
	registry, err := filepath.Abs(registry)
	if err != nil {
		return Worker{}, err
	}
	path := filepath.Join(registry, name+recordSuffix)
	data, err := os.ReadFile(path)
	if err == nil {
		err = files.CheckPrivate(registry) // or another user could say whom to signal
	}
	if err != nil {
		return Worker{}, fmt.Errorf("find worker %s: %w", name, err)
	}
	var w Worker
	switch err := json.Unmarshal(data, &w); {
	case errors.Is(err, errors.ErrUnsupported):
		return Worker{}, fmt.Errorf("read %s: %w", path, err)
	case err != nil:
		return Worker{}, fmt.Errorf("%s is damaged (%w); delete it once the worker has ended", path, err)
	case w.Name != name: // as on a file system that ignores case
		return Worker{}, fmt.Errorf("%s describes the worker %q, not %q; choose another name", path, w.Name, name)
	}
	w.Registry = registry
	return w, nil
}

// List returns the workers of a registry, ended ones included, oldest first. A
// missing registry has none. Beside an error it returns those that it could read.
func List(registry string) ([]Worker, error) {
	entries, err := os.ReadDir(registry)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var workers []Worker
	for _, entry := range entries {
		name, ok := strings.CutSuffix(entry.Name(), recordSuffix)
		if !ok || checkName(name) != nil {
			continue
		}
		if w, failure := Find(registry, name); failure == nil {
			workers = append(workers, w)
		} else if !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	slices.SortStableFunc(workers, func(a, b Worker) int { return a.Started.Compare(b.Started) })
	return workers, err
}

// StopAll does what [Worker.Stop] does, to all the workers of a registry at
// once. They stay in the registry, with their statuses.
func StopAll(ctx context.Context, registry string, grace time.Duration) error {
	// A start that is under way is let finish, so that its worker is not missed.
	turn, cancel := context.WithTimeout(ctx, startLimit)
	defer cancel()
	_ = lock.AwaitFree(turn, filepath.Join(registry, lockName))

	workers, err := List(registry)
	errs := make([]error, len(workers))
	var stops sync.WaitGroup
	for i, w := range workers {
		stops.Go(func() { errs[i] = w.Stop(ctx, grace) })
	}
	stops.Wait()
	return errors.Join(append(errs, err)...)
}
