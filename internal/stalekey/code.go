package stalekey

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey/imports"
	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
)

// The kinds of file in a Report's reasons.
const (
	nounProgram = "program"
	nounChoice  = "version file"
	nounModule  = "module"
	nounPackage = "package"
	nounLoaded  = "loaded file"
)

// editedEarlier is the sum of a file that was edited after a process had read
// it, and before the Tracker did.
const editedEarlier = "edited"

// code is the scripts and modules behind one command line.
type code struct {
	// programs holds the sum that each had when it was run.
	programs map[string]string
	// choices holds the same for a version manager's files, or "" for a missing one.
	choices   map[string]string
	scans     []*scan
	later     []imports.Entry
	endsLater bool
	// builds says that the command runs a build tool.
	builds bool
	// built are the programs that a build tool may still write.
	built []string
	gaps  []imports.Gap
}

// scan is the imports of one entry, when it was run and when last looked at.
type scan struct {
	entry         imports.Entry
	first, latest *imports.Result
}

// readCode hashes what a command names. If the command has been running since
// started, a file that was edited in that time counts as changed.
func (t *Tracker) readCode(c command, started time.Time) *code {
	read := &code{programs: map[string]string{}, choices: map[string]string{}, builds: c.builds, built: c.built, later: c.later, endsLater: c.endsLater, gaps: c.gaps}
	for _, path := range c.programs {
		if t.inKey[path] || t.inStore(path) {
			continue
		}
		if file, err := t.hasher.cachedFile(path); err == nil {
			read.programs[path] = file.Sum
		}
	}
	for _, path := range c.choices {
		read.choices[path], _ = t.sumOf(path)
	}
	for _, entry := range c.entries {
		name, _ := json.Marshal(entry) // it holds only strings
		cacheName := "imports " + sumOf(string(name))
		cached, _ := load[imports.Cache](t.hasher.cache, cacheName)
		result := imports.Scan(t.hasher.ctx, entry, cached)
		if result.Parsed > 0 {
			save(t.hasher.cache, cacheName, result.Cache)
		}
		first := *result
		first.Files = maps.Clone(result.Files)
		for path, file := range first.Files {
			if !started.IsZero() && file.Stamp.ChangedAfter(started) && file.Package == "" && cached[path].Sum != file.Sum {
				file.Sum = editedEarlier
				first.Files[path] = file
			}
		}
		s := &scan{entry: entry, first: &first, latest: result}
		if started.IsZero() {
			s.first = result
		}
		read.scans = append(read.scans, s)
	}
	return read
}

// followBuild hashes again what the command's build tool may have written,
// until one look after the tool has ended.
func (t *Tracker) followBuild() {
	c := t.declared
	for _, path := range c.built {
		if sum, err := t.sumOf(path); err == nil && c.programs[path] != "" {
			c.programs[path] = sum
		}
	}
	for _, p := range t.processes {
		if len(c.built) > 0 && isBuilder(p.args) && time.Since(t.launched) < buildPeriod {
			return
		}
	}
	c.built = nil
}

func (c *code) has(path string) bool {
	return c.programs[path] != "" || slices.ContainsFunc(c.scans, func(s *scan) bool {
		_, ok := s.first.Files[path]
		return ok
	})
}

// compareCode reports each file that has changed, and with all the others too.
func (t *Tracker) compareCode(c *code, all bool, report func(path string, f finding)) {
	for path, sum := range c.programs {
		f := finding{noun: nounProgram}
		if f.sum, f.err = t.sumOf(path); f.err == nil && f.sum != sum {
			f.change = "changed"
		}
		report(path, f)
	}
	for path, old := range c.choices {
		f := finding{noun: nounChoice}
		if f.sum, _ = t.sumOf(path); f.sum != old { // the version manager cannot read it either
			f.change = "changed"
		}
		report(path, f)
	}
	for _, s := range c.scans {
		if !s.latest.Current() {
			s.latest = imports.Scan(t.hasher.ctx, s.entry, s.latest.Cache)
		}
		if s.latest == s.first && !all {
			continue
		}
		unreadable, explained := false, false
		for path, now := range s.latest.Files {
			old, existed := s.first.Files[path]
			f := importChange(old, now, existed)
			explained = explained || f.change != "" && now.Package == ""
			if unreadable = unreadable || f.err != nil; (all || f.change != "" || f.err != nil) && !t.inStore(path) {
				report(path, f)
			}
		}
		var dropped []string
		for path, old := range s.first.Files {
			switch _, ok := s.latest.Files[path]; {
			case ok || unreadable:
			case old.Package != "" || !isRegular(path):
				f := importChange(old, old, true)
				f.change, f.sum, explained = "was removed", "", true
				report(path, f)
			default:
				dropped = append(dropped, path)
			}
		}
		// Usually the file that had the import is reported. A package.json or a link is not.
		if len(dropped) > 0 && !explained {
			report(slices.Min(dropped), finding{noun: nounModule, change: "is no longer imported"})
		}
	}
}

func importChange(old, now imports.File, existed bool) finding {
	f := finding{noun: nounModule, sum: now.Sum}
	if now.Package != "" {
		f.noun, f.name = nounPackage, now.Package
	}
	switch {
	case old.Sum == now.Sum:
	case now.Err != nil:
		f.err = now.Err
	case !existed:
		f.change = "was added"
	case old.Version != now.Version && old.Version != "" && now.Version != "":
		f.change = "changed from " + old.Version + " to " + now.Version
	default:
		f.change = "changed"
	}
	return f
}

// FileSum returns the hash that a Report would give a file, or "" if it cannot be read.
func FileSum(ctx context.Context, path string) string {
	file, _ := newHasher(ctx, "", "").readFile(path)
	return file.Sum
}

// sumOf returns the hash of a file as it is now.
func (t *Tracker) sumOf(path string) (string, error) {
	st, err := stamp.Of(path)
	if sum := t.sums[st]; sum != "" {
		return sum, nil
	}
	var file contents
	if err == nil {
		file, err = t.hasher.cachedFile(path)
	}
	if file.Identity == st.String() {
		t.sums[st] = file.Sum
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err // the reason names the path
	}
	return file.Sum, err
}
