package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// watcher is the process that restarts a daemon with on_stale = "at-once". It
// lasts until the daemon is stopped.
type watcher struct {
	*invocation
	dir  instance.Dir
	lock *lock.Lock
	// program is toolctl's own file, as it was at the start.
	program stamp.Stamp
	// problems last until they are solved, and failure until the next restart.
	problems []string
	failure  string
}

func (in *invocation) watchFiles(ctx context.Context) error {
	in.noProgress = true
	w := &watcher{invocation: in, dir: instance.Dir(in.args[0])}
	if err := w.dir.Check(); err != nil {
		return err
	}
	if in.flags.spawn {
		return execute.StartWatcher(ctx, w.dir)
	}
	var err error
	if w.lock, err = lock.Try(w.dir.WatcherLock()); errors.Is(err, lock.ErrHeld) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = w.lock.Release() }() // the exit releases it too
	w.program, _ = stamp.Of(self())
	w.publish()
	s, err := w.stored() // the first look reads the manifest, which may be broken
	if s != nil {
		s.RestartOnChange(ctx, supervisor.ChangeOptions{Reload: w.reload, Restarted: w.restarted, Problems: w.setProblems})
	}
	return err
}

// stored returns the daemon as it was last launched, or nil if that is not known.
func (w *watcher) stored() (*supervisor.Supervisor, error) {
	launch, known := w.dir.Launch()
	if !known {
		return nil, nil
	}
	w.flags.backend = launch.Backend
	os.Setenv("PATH", launch.Base["PATH"]) // another shell may have restarted it since
	return w.storedWithNeeds(launch.Spec.App, identity(launch.Spec), nil)
}

func (w *watcher) storedWithNeeds(app string, id toolctl.Need, path []toolctl.Need) (*supervisor.Supervisor, error) {
	opts := supervisor.Options{StateDir: w.dir.Base(), Backend: spawn.Backend(w.flags.backend)}
	s, err := supervisor.Find(app, id.Name, id.Project, opts)
	if err != nil || s.Manifest() != "" {
		return s, err
	}
	for _, need := range s.Spec().Needs {
		if slices.Contains(path, need) {
			continue // the restart reports a cycle, and a need that is not known
		}
		if other, err := w.storedWithNeeds(app, need, append(slices.Clone(path), id)); err == nil {
			opts.Needs = append(opts.Needs, other)
		}
	}
	return supervisor.New(s.Spec(), opts)
}

// wanted reports whether the daemon is still one to watch.
func (w *watcher) wanted(ctx context.Context, s *supervisor.Supervisor) bool {
	if _, err := os.Stat(s.Spec().Dir); errors.Is(err, os.ErrNotExist) || !w.lock.Intact() || s.Spec().OnStale != toolctl.StaleAtOnce {
		return false
	}
	if _, held, _ := w.dir.Holder(); held {
		now, err := stamp.Of(self())
		return err != nil || now == w.program // after an upgrade, the holder starts a new watcher
	}
	status, err := s.Status(ctx)
	return err != nil || status.State != supervisor.Stopped
}

func (w *watcher) reload(ctx context.Context) (*supervisor.Supervisor, error) {
	s, err := w.stored()
	if s == nil || err != nil || !w.wanted(ctx, s) {
		return nil, err
	}
	if s.Manifest() == "" {
		return s, nil
	}
	d, err := w.redeclare(s)
	if err == nil && d.Spec().OnStale != toolctl.StaleAtOnce {
		return nil, fmt.Errorf("%s has on_stale = %q", s.Manifest(), d.Spec().OnStale)
	}
	return d, err
}

// redeclare returns a daemon as its manifest declares it now.
func (in *invocation) redeclare(s *supervisor.Supervisor) (*supervisor.Supervisor, error) {
	set, err := manifest.Load(manifest.Options{Config: s.Manifest()})
	if err != nil {
		return nil, err
	}
	name := s.Spec().Name
	declared, ok := set.Lookup(name)
	if !ok || identity(declared.Spec) != identity(s.Spec()) {
		return nil, errors.Join(fmt.Errorf("%s is not declared in %s", name, s.Manifest()), set.Broken())
	}
	d, err := (&catalog{invocation: in, set: set}).open(declared, name)
	if err != nil {
		return nil, err
	}
	return d.Supervisor, nil
}

func (w *watcher) restarted(_ supervisor.Result, err error) {
	if w.failure = ""; err != nil {
		w.failure = "the restart after the last change failed: " + err.Error()
		w.log(w.failure)
	}
	w.publish()
}

func (w *watcher) setProblems(problems []string) {
	for _, problem := range problems {
		if !slices.Contains(w.problems, problem) {
			w.log(problem)
			record := w.dir.Record()
			w.dir.Note(instance.Event{State: record.State, PID: record.PID(), Reason: problem})
		}
	}
	w.problems = problems
	w.publish()
}

// publish leaves the problems where status finds them.
func (w *watcher) publish() {
	note := instance.Watcher{Process: proc.Self(), Problems: w.problems, Failure: w.failure, Attempt: w.dir.Record().Attempt}
	data, _ := json.Marshal(note) // it holds only text and numbers
	_ = w.lock.Write(data)        // the log has them too
}

// log adds a line to the daemon's log, since the watcher has no output of its own.
func (w *watcher) log(line string) {
	if f, err := files.OpenFile(w.dir.Log(), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err == nil {
		fmt.Fprintln(f, app+": "+text.Printable(line))
		f.Close()
	}
}

// restartOnChange is "up --watch".
func (in *invocation) restartOnChange(ctx context.Context, b *board) {
	for _, f := range b.feeds {
		if spec := f.Spec(); spec.Task != nil || spec.OnStale != toolctl.StaleRestart {
			continue
		}
		var shown []string
		opts := supervisor.ChangeOptions{
			Restarted: func(_ supervisor.Result, err error) {
				if err != nil {
					b.print(f.prefix, red, "not restarted", ": "+err.Error())
				}
			},
			Problems: func(problems []string) {
				for _, problem := range problems {
					if !slices.Contains(shown, problem) {
						b.print(f.prefix, yellow, "warning", ": "+problem)
					}
				}
				shown = problems
			},
		}
		if f.Manifest() != "" {
			opts.Reload = func(context.Context) (*supervisor.Supervisor, error) { return in.redeclare(f.Supervisor) }
		}
		b.work.Go(func() { f.RestartOnChange(ctx, opts) })
	}
}
