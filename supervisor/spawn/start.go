package spawn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// startLimit bounds a start, from the moment that it has the registry's lock.
const startLimit = 30 * time.Second

// Start runs a command as a worker: a process with no input, which outlives its
// caller and the caller's service. The context bounds the start alone. After an
// error, this call has run nothing.
//
// If the Registry has a worker of that Name, running or not, Start returns it
// and runs nothing. A command runs if and only if it has been registered, so a
// caller that was killed at any point in Start can call it again, and the
// command will have run once.
func Start(ctx context.Context, c Command) (Worker, error) {
	w, err := start(ctx, c)
	if err != nil {
		return Worker{}, fmt.Errorf("cannot start the worker: %w", err)
	}
	return w, nil
}

func start(ctx context.Context, c Command) (w Worker, err error) {
	if err := cmp.Or(c.check(), ctx.Err()); err != nil {
		return w, err
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	w.id = fmt.Sprintf("%016x", rand.Uint64())
	w.Name = cmp.Or(c.Name, w.id)
	if c.Registry != "" {
		if w.Registry, err = filepath.Abs(c.Registry); err != nil {
			return w, err
		}
		if err := makeRegistry(w.Registry); err != nil {
			return w, err
		}
		release, err := lockRegistry(ctx, w.Registry)
		if err != nil {
			return w, err
		}
		defer release()
		if earlier, err := Find(w.Registry, w.Name); !errors.Is(err, fs.ErrNotExist) {
			return earlier, err
		}
	}
	l, err := c.resolve()
	if err != nil {
		return w, err
	}

	ctx, cancel := context.WithTimeout(ctx, startLimit)
	defer cancel()
	a := &attempt{worker: w}
	defer a.close()
	if err := a.prepare(l); err != nil {
		return w, err
	}
	top, err := a.launch(ctx, l)
	if err != nil {
		return w, err
	}
	if err := a.identify(ctx, top); err != nil {
		return w, err
	}
	if err := a.commit(); err != nil {
		return w, err
	}
	a.startPipe.Close()
	a.report.awaitEnd(ctx)
	return a.worker, nil
}

// makeRegistry creates a directory that survives a power cut, as its records must.
func makeRegistry(dir string) error {
	if err := files.CheckPrivate(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := files.MakePrivate(dir); err != nil {
		return err
	}
	return files.SyncDir(filepath.Dir(dir))
}

// An attempt starts a worker in two phases. A shell reports its pid and waits at
// the start pipe, which ends when the caller closes it or dies. Then the shell
// becomes the command if it finds itself in the record, and exits if not. So the
// rename of the record decides, and no command runs whose identity is not known.
type attempt struct {
	worker          Worker
	scratch, record string
	startPipe       *os.File
	report          *report
	committed       bool
}

func (a *attempt) scriptPath() string { return filepath.Join(a.scratch, "worker.sh") }

func (a *attempt) prepare(l launch) (err error) {
	if w := a.worker; w.Registry == "" {
		a.scratch = filepath.Join(temporaryDir(), "toolctl-worker-"+w.id)
		a.record = filepath.Join(a.scratch, "record")
	} else {
		a.scratch = filepath.Join(w.Registry, scratchName, w.id)
		a.record = w.file(recordSuffix)
		if err := files.WriteFile(w.file(statusSuffix), []byte(strings.Repeat(" ", 32)), 0o600); err != nil {
			return err
		}
	}
	if err := files.MakePrivate(a.scratch); err != nil {
		return err
	}
	if a.startPipe, err = openStartPipe(a.scratch); err != nil {
		return err
	}
	if a.report, err = openReport(a.scratch); err != nil {
		return err
	}
	return files.WriteFile(a.scriptPath(), a.script(l), 0o600)
}

// temporaryDir prefers the runtime directory, since the caller's service may
// have a /tmp of its own that the manager cannot see.
func temporaryDir() string {
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) && files.CheckPrivate(dir) == nil {
		return dir
	}
	if dir := os.TempDir(); filepath.IsAbs(dir) {
		return dir
	}
	return "/tmp"
}

// launch runs the script, and returns its process if that is still there.
func (a *attempt) launch(ctx context.Context, l launch) (proc.ID, error) {
	var backends registry.Connections
	defer backends.Close()
	choice, err := backends.Choose(ctx, string(l.Backend), a.scratch, l.Dir, l.Output)
	if err != nil {
		return proc.ID{}, err
	}
	if choice.Warning != "" {
		l.Logger.Warn(choice.Warning)
	}
	a.worker.Backend = Backend(choice.Name)
	argv := []string{"/bin/sh", a.scriptPath()}
	if a.worker.Registry != "" {
		argv = append(argv, recorderArg)
	}
	unit, pid, err := choice.Manager.Run(ctx, backend.Task{
		Name:        "toolctl-worker-" + a.worker.id,
		Description: "worker " + text.Printable(filepath.Base(l.Argv[0])),
		Argv:        append([]string{"/usr/bin/env", "-i", a.marker()}, argv...),
		Dir:         a.scratch,
	})
	a.worker.Unit = unit
	top, _ := proc.Identify(pid) // if it has ended, the report is empty
	return top, err
}

// identify learns who waits at the start pipe.
func (a *attempt) identify(ctx context.Context, top proc.ID) error {
	w := &a.worker
	pid, parent, err := a.report.read(ctx, top)
	if err == nil {
		w.process, err = proc.Identify(pid)
	}
	leader := w.process
	if err == nil && w.Registry != "" {
		leader, err = proc.Identify(parent)
	}
	if err != nil {
		return fmt.Errorf("its shell did not start on the %s backend: %w", w.Backend, err)
	}
	// A manager in another pid namespace would have us record another process.
	if runtime.GOOS == "linux" && w.Unit != "" {
		if id, _ := leader.Getenv(instance.EnvSpawn); id != w.id {
			return fmt.Errorf("the processes of the %s backend cannot be seen from here; ask for detached", w.Backend)
		}
	}
	w.PID, w.group, w.Started = pid, proc.GroupOf(leader), time.Now().UTC()
	return nil
}

func (a *attempt) commit() error {
	line, err := a.worker.MarshalJSON()
	if err != nil {
		return err
	}
	replace := files.ReplaceDurably
	if a.worker.Registry == "" {
		replace = files.Replace
	}
	if err := replace(a.record, append(line, '\n'), 0o600); err != nil {
		return errors.Join(err, files.Remove(a.record)) // a sync can fail after the rename
	}
	a.committed = true
	return nil
}

func (a *attempt) close() {
	a.startPipe.Close()
	a.report.close()
	if a.committed {
		return // the shell removes the scratch directory, once it has read the record
	}
	os.RemoveAll(a.scratch)
	if a.worker.Registry != "" {
		os.Remove(a.worker.file(statusSuffix))
	}
}
