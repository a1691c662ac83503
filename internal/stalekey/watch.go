package stalekey

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

const (
	maxWatchedFiles = 100_000
	// maxFileMembers keeps a Key small. Beyond it, directories replace their files.
	maxFileMembers = 256
)

// watch returns one part for all the files that the patterns match, or the
// zero Part if there are none, and the number of files for each pattern.
func (h *hasher) watch(patterns []string) (Part, map[string]int) {
	if len(patterns) == 0 {
		return Part{}, nil
	}
	patterns = slices.Compact(slices.Sorted(slices.Values(patterns)))
	// One cache entry holds them all: an entry each would cost as much to read
	// as a small file itself.
	name := "watch " + sumOf(patterns...)
	cached, _ := load[map[string]string](h.cache, name)
	w := watchedFiles{hasher: h, cached: cached, hashed: map[string]string{}, masked: map[string]string{}}
	counts := map[string]int{}
	var members []Member
	for _, pattern := range patterns {
		w.sums, w.dirs = map[string]string{}, map[inode]string{}
		if err := w.match(pattern); err != nil {
			return Part{Kind: KindFiles, Error: err.Error()}, nil
		}
		counts[pattern] = len(w.sums)
		for path, sum := range w.sums {
			members = append(members, Member{h.store.stable(path), sum, w.masked[path]})
		}
	}
	if !maps.Equal(cached, w.hashed) {
		save(h.cache, name, w.hashed)
	}
	if len(members) == 0 {
		return Part{}, counts
	}
	slices.SortFunc(members, compareMembers)
	members = slices.Compact(members)
	part := Part{Kind: KindFiles, Sum: sumOfMembers(members)}
	if len(w.masked) > 0 {
		part.Masked = ifDifferent(sumOfMembers(maskedMembers(members)), part.Sum)
	}
	part.Members = summarize(members)
	return part, counts
}

type inode struct{ dev, ino uint64 }

type watchedFiles struct {
	*hasher
	cached, hashed map[string]string // sums by file identity
	sums           map[string]string // by path
	masked         map[string]string // by path, for files in the store
	dirs           map[inode]string  // where each directory was first seen
}

func (w *watchedFiles) match(pattern string) error {
	p := SplitPattern(pattern)
	base, glob := p.Base, p.Glob
	if glob == "" {
		return w.addNamed(base)
	}
	if !doublestar.ValidatePattern(glob) {
		return fmt.Errorf("%s is neither a file nor a glob; close its brackets, or put a backslash before them", pattern)
	}
	options := []doublestar.GlobOption{doublestar.WithFailOnIOErrors()}
	if strings.Contains(glob, "**") {
		options = append(options, doublestar.WithNoFollow()) // or a link loop would be followed
	}
	return doublestar.GlobWalk(globFS{w.ctx, base, w.ignore}, glob, func(path string, _ fs.DirEntry) error {
		if w.skipScratch && slices.ContainsFunc(strings.Split(path, "/"), IsScratch) {
			return nil
		}
		return w.add(filepath.Join(base, path))
	}, options...)
}

// addNamed is add, except that a file in the store counts with its references
// normalised, as generated configuration needs.
func (w *watchedFiles) addNamed(path string) error {
	resolved, _ := filepath.EvalSymlinks(path) // add reports an error
	if root, rest, ok := w.store.split(resolved); ok && !w.ignore.Matches(path) {
		if info, err := os.Stat(resolved); err == nil && info.Mode().IsRegular() {
			c, err := w.closureOf(root, rest, true)
			w.sums[path], w.masked[path] = c.Sum, c.Masked
			return err
		}
	}
	return w.add(path)
}

// add hashes a file or a tree, following links. Sockets, FIFOs and devices have
// no contents and do not count: a daemon may well create one beside its files.
func (w *watchedFiles) add(path string) error {
	if err := w.ctx.Err(); err != nil || w.ignore.Matches(path) {
		return err
	}
	if len(w.sums) > maxWatchedFiles {
		return fmt.Errorf("there are more than %d; watch fewer, or a build's output", maxWatchedFiles)
	}
	info, err := os.Stat(path)
	switch {
	case err != nil:
	case info.IsDir():
		err = w.addDir(path, info)
	case info.Mode().IsRegular():
		err = w.addFile(path, info)
	}
	if stamp.IsMissing(err) {
		return nil
	}
	return err
}

func (w *watchedFiles) addDir(path string, info fs.FileInfo) error {
	st := info.Sys().(*syscall.Stat_t)
	id := inode{uint64(st.Dev), st.Ino} //nolint:unconvert // Dev is narrower on macOS
	if first, seen := w.dirs[id]; seen {
		if first != path {
			w.sums[path] = sumOf("same as", w.store.stable(first))
		}
		return nil
	}
	w.dirs[id] = path
	entries, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if w.skipScratch && IsScratch(entry.Name()) {
			continue
		}
		if err := w.add(filepath.Join(path, entry.Name())); err != nil {
			return err
		}
	}
	return nil
}

func (w *watchedFiles) addFile(path string, info fs.FileInfo) error {
	c := contents{Identity: identity(info)}
	if c.Sum = w.hashed[c.Identity]; c.Sum == "" {
		c.Sum = w.cached[c.Identity]
	}
	if c.Sum == "" {
		var err error
		if c, err = w.readFile(path); err != nil {
			return err
		}
	}
	if c.Identity != "" {
		w.hashed[c.Identity] = c.Sum
	}
	w.sums[path] = c.Sum
	return nil
}

func sumOfMembers(members []Member) string {
	fields := make([]string, 0, 2*len(members))
	for _, m := range members {
		fields = append(fields, m.Name, m.Sum)
	}
	return sumOf(fields...)
}

// summarize shortens a sorted list of files by replacing the files of the largest
// directories with one member each. Their names end in a slash.
func summarize(members []Member) []Member {
	for len(members) > maxFileMembers {
		byDir := map[string][]Member{}
		for _, m := range members {
			dir := strings.TrimSuffix(filepath.Dir(strings.TrimSuffix(m.Name, "/")), "/") + "/"
			byDir[dir] = append(byDir[dir], m)
		}
		dirs := slices.Sorted(maps.Keys(byDir))
		slices.SortStableFunc(dirs, func(a, b string) int { return len(byDir[b]) - len(byDir[a]) })
		excess := len(members) - maxFileMembers
		members = nil
		for _, dir := range dirs {
			if excess > 0 {
				members = append(members, Member{Name: dir, Sum: sumOfMembers(byDir[dir])})
				excess -= len(byDir[dir]) - 1
			} else {
				members = append(members, byDir[dir]...)
			}
		}
		slices.SortFunc(members, compareMembers)
	}
	for i, m := range members {
		members[i] = Member{text.Printable(m.Name), short(m.Sum), short(m.Masked)} // JSON would alter a name that is not UTF-8
	}
	return members
}

// globFS is os.DirFS, except that it stops with its context, takes names that
// are not UTF-8, and treats a broken path as missing.
type globFS struct {
	ctx    context.Context
	dir    string
	ignore Patterns
}

func (g globFS) Open(name string) (fs.File, error) {
	return nil, &fs.PathError{Op: "open", Path: name, Err: errors.ErrUnsupported}
}

func (g globFS) Stat(name string) (fs.FileInfo, error) {
	info, err := os.Stat(filepath.Join(g.dir, name))
	if stamp.IsMissing(err) {
		err = fs.ErrNotExist
	}
	return info, err
}

func (g globFS) ReadDir(name string) ([]fs.DirEntry, error) {
	if err := g.ctx.Err(); err != nil {
		return nil, err
	}
	if g.ignore.Matches(filepath.Join(g.dir, name)) {
		return nil, nil
	}
	entries, err := os.ReadDir(filepath.Join(g.dir, name))
	if stamp.IsMissing(err) {
		return nil, nil
	}
	return entries, err
}
