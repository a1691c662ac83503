package stalekey

import (
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/stalekey/imports"
)

// maxSuggestionFiles bounds the search for files to suggest.
const maxSuggestionFiles = 20_000

// Uncovered returns the gaps that the Spec's Watch and Ignore leave open, and
// the entries of Watch that would close them.
func Uncovered(spec toolctl.Spec, gaps []imports.Gap) (open, watch []string) {
	handled := NewPatterns(slices.Concat(spec.Watch, spec.Ignore))
	for _, gap := range gaps {
		patterns, found := suggest(gap, handled)
		if !found && len(spec.Watch) == 0 {
			patterns = []string{filepath.Join(gap.Dir, "src")}
		}
		if len(patterns) > 0 {
			open, watch = append(open, gap.What), append(watch, patterns...)
		}
	}
	slices.Sort(watch)
	return printable(open), slices.Compact(watch)
}

// suggest returns globs for the files of a gap that are not handled, and
// whether it has any files. There is one glob for each directory at the top,
// so that none takes in installed packages.
func suggest(gap imports.Gap, handled Patterns) (patterns []string, found bool) {
	globs, seen := map[string]bool{}, 0
	_ = filepath.WalkDir(gap.Dir+"/", func(path string, entry fs.DirEntry, err error) error {
		path = filepath.Clean(path)
		switch seen++; {
		case seen > maxSuggestionFiles:
			return filepath.SkipAll
		case err != nil || path == gap.Dir:
			return nil // an unreadable directory cannot be watched either
		case entry.IsDir() && isGenerated(path):
			return filepath.SkipDir
		}
		for _, suffix := range gap.Extensions {
			name := entry.Name()
			if entry.IsDir() || name != suffix && filepath.Ext(name) != suffix {
				continue
			}
			if found = true; handled.Matches(path) {
				continue
			}
			if name != suffix {
				name = "*" + suffix
			}
			if top, _, nested := strings.Cut(strings.TrimPrefix(path[len(gap.Dir):], "/"), "/"); nested {
				name = top + "/**/" + name
			}
			globs[filepath.Join(gap.Dir, name)] = true
		}
		return nil
	})
	return slices.Sorted(maps.Keys(globs)), found
}

// isGenerated reports whether a directory holds what tools install or build.
func isGenerated(dir string) bool {
	name := filepath.Base(dir)
	return strings.HasPrefix(name, ".") || listed("node_modules __pycache__ vendor target dist _build deps", name) || isRegular(dir+"/pyvenv.cfg")
}
