package execute

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/stalekey/imports"
	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Inputs is all on disk that can make a daemon stale, or one of its tasks due.
type Inputs struct {
	// Sums holds the hash of each file of code by its path, of the key under
	// KeyName, and of each task's key under the task's name.
	Sums map[string]string
	// Files are those behind the keys, apart from Watches.
	Files   []string
	Watches []Watch
	// Searched are the files and directories that decide what is imported.
	Searched []string
	// CodeChanged says that the daemon runs other code than Sums describes.
	CodeChanged bool
	// LaunchedKey is the key of the last launch, and Built when a task last ended.
	LaunchedKey string
	Built       time.Time

	stamps map[string]stamp.Stamp
	// entries are the interpreters that last ran.
	entries []imports.Entry
}

// KeyName is no path and no task's name.
const KeyName = "the key"

// Watch is the Watch and Ignore of one Spec.
type Watch struct{ Patterns, Ignore stalekey.Patterns }

// Dir returns the instance's state directory.
func (d *Daemon) Dir() instance.Dir { return d.dir }

// Inputs reads the daemon's inputs. While no program runs to say what it has
// loaded, the files among the last Inputs still count.
func (d *Daemon) Inputs(ctx context.Context, last Inputs) Inputs {
	in := Inputs{Sums: map[string]string{}, stamps: map[string]stamp.Stamp{}, LaunchedKey: d.dir.Record().Key}
	key, report, _ := d.Code(ctx) // a restart says why there is no key
	if in.entries = last.entries; report.Running && len(report.Entries) > 0 {
		in.entries = report.Entries
	} else if !report.Running {
		report.AddImports(ctx, slices.Concat(report.Entries, in.entries), stalekey.NewPatterns(d.spec.Ignore))
	}
	maps.Copy(in.Sums, report.Files)
	in.Searched, in.CodeChanged = report.Inputs, report.Running && len(report.Changes) > 0
	for path, sum := range last.Sums {
		if _, ok := in.Sums[path]; !ok && !report.Running && filepath.IsAbs(path) {
			in.stamps[path], _ = stamp.Of(path) // a missing file has the zero stamp
			if old, ok := last.stamps[path]; ok && in.stamps[path] != old || !ok && sum != stalekey.NotHashed && in.stamps[path].IsFile() {
				sum = stalekey.FileSum(ctx, path)
			}
			in.Sums[path] = sum
		}
	}
	in.add(d, KeyName, key)
	d.walkNeeds(func(other *Daemon) {
		if task := other.spec.Task; task != nil {
			run := other.dir.TaskRun()
			if run.Finished.After(in.Built) {
				in.Built = run.Finished
			}
			if task.Creates == "" && len(other.spec.Watch) > 0 {
				key, _ := other.in.Key(ctx, d.capturedPath()) // its run says why there is none
				in.add(other, other.spec.Name, key)
			}
		}
	})
	return in
}

func (in *Inputs) add(d *Daemon, name string, key stalekey.Key) {
	in.Sums[name] = key.Sum
	for _, path := range slices.Concat(key.Programs(), key.Imports, d.spec.EnvFiles, []string{d.opts.Manifest}) {
		if path != "" && !filepath.IsAbs(path) { // a program that was not found
			path = filepath.Join(d.spec.Dir, path)
		}
		if path != "" {
			in.Files = append(in.Files, path)
		}
	}
	in.Watches = append(in.Watches, Watch{stalekey.NewPatterns(d.spec.Watch), stalekey.NewPatterns(d.spec.Ignore)})
}

// capturedPath returns the PATH of the last launch, or else the caller's.
func (d *Daemon) capturedPath() string {
	if last, known := d.dir.Launch(); known {
		return last.Base["PATH"]
	}
	return os.Getenv("PATH")
}
