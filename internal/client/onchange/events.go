package onchange

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/fsnotify/fsnotify"

	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
)

// maxLinks ends a chain of links that loops.
const maxLinks = 40

// targets turns the files that a daemon depends on into directories to watch.
// A watch on a file itself would miss a save that replaces it.
type targets struct {
	// paths holds the files, and each link and directory on the way to one.
	paths map[string]bool
	// dirs are those to watch. One that is true is searched for code, so a new
	// name in it may matter.
	dirs    map[string]bool
	watches []execute.Watch
	// spelled maps a watched directory to the path by which a pattern reaches it.
	spelled map[string]string
	// resolved caches the result of follow for directories.
	resolved map[string]string
	exists   map[string]bool
}

func newTargets(in execute.Inputs) *targets {
	t := &targets{paths: map[string]bool{}, dirs: map[string]bool{}, watches: in.Watches, spelled: map[string]string{}, exists: map[string]bool{}, resolved: map[string]string{"/": "/"}}
	for path := range in.Sums {
		if filepath.IsAbs(path) {
			t.addFile(path)
		}
	}
	for _, path := range in.Files {
		t.addFile(path)
	}
	for _, w := range in.Watches {
		for _, p := range w.Patterns {
			t.addFile(p.Base)
			t.addTree(p.Base, p, w.Ignore, 0)
		}
	}
	var missing []string
	for _, path := range in.Searched {
		switch st, err := stamp.Of(path); {
		case err != nil:
			missing = append(missing, path)
		case st.IsDir():
			t.dirs[t.follow(path, 0)] = true
		default:
			t.addFile(path)
		}
	}
	for _, path := range missing { // such as a node_modules in each directory above
		t.follow(path, 0)
	}
	return t
}

// addFile watches the directory of a file.
func (t *targets) addFile(path string) {
	path = t.follow(path, 0)
	t.addDir(filepath.Dir(path))
	if !t.exists[path] { // its directory may be deleted next
		t.addDir(filepath.Dir(filepath.Dir(path)))
	}
}

// addDir watches a directory, or the nearest one above it that exists.
func (t *targets) addDir(dir string) {
	for _, known := t.dirs[dir]; !known; _, known = t.dirs[dir] {
		if st, _ := stamp.Of(dir); st.IsDir() || dir == "/" {
			t.dirs[dir] = false
		} else {
			dir = filepath.Dir(dir)
		}
	}
}

// follow returns a path without links, and watches each link that it passes.
func (t *targets) follow(path string, links int) string {
	if resolved, ok := t.resolved[path]; ok {
		return resolved
	}
	dir, name := filepath.Split(strings.TrimRight(path, "/"))
	if dir == "" {
		return "/"
	}
	dir = t.follow(dir, links)
	resolved := filepath.Join(dir, name)
	t.paths[resolved] = true
	target, err := os.Readlink(resolved)
	if t.exists[resolved] = !stamp.IsMissing(err); err == nil && links < maxLinks {
		if _, known := t.dirs[dir]; !known {
			t.dirs[dir] = false
		}
		if !filepath.IsAbs(target) {
			target = dir + "/" + target
		}
		resolved = t.follow(target, links+1)
	}
	t.resolved[path] = resolved
	return resolved
}

// addTree watches a directory, and those below it in which a pattern can match.
func (t *targets) addTree(dir string, p stalekey.Pattern, ignore stalekey.Patterns, depth int) {
	entries, err := os.ReadDir(dir)
	if err != nil || ignore.Matches(dir) || stalekey.IsScratch(dir) {
		return
	}
	resolved := t.follow(dir, 0)
	if _, known := t.dirs[resolved]; !known {
		t.dirs[resolved] = false
	}
	if first, seen := t.spelled[resolved]; seen && first != dir && depth > 0 {
		return // a link has led here again
	}
	t.spelled[resolved] = dir
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		isLink := entry.Type() == fs.ModeSymlink
		if !isLink && !entry.IsDir() || ignore.Matches(path) {
			continue
		}
		matches, anyDepth := p.Matches(path), strings.Contains(p.Glob, "**")
		if isLink && matches {
			t.addFile(path)
		}
		if matches || anyDepth && !isLink || !anyDepth && depth < strings.Count(p.Glob, "/") {
			t.addTree(path, p, ignore, depth+1)
		}
	}
}

// relevance says what an event can mean.
type relevance int

const (
	irrelevant relevance = iota
	// possible is a new name that an import or a pattern may now find.
	possible
	certain
)

func (t *targets) judge(event fsnotify.Event) relevance {
	path, dir := event.Name, filepath.Dir(event.Name)
	spelled := path
	if as, ok := t.spelled[dir]; ok {
		spelled = filepath.Join(as, filepath.Base(path))
	}
	switch {
	case event.Op == fsnotify.Chmod:
		return irrelevant
	case t.paths[path]:
		return certain
	case stalekey.IsScratch(path):
		return irrelevant
	case t.watched(spelled):
		return certain
	case event.Op == fsnotify.Write:
		return irrelevant
	case t.dirs[dir] && slices.Contains([]string{"node_modules", "site-packages"}, filepath.Base(dir)):
		return certain
	case t.dirs[dir] && slices.Contains(strings.Fields(".py .js .mjs .cjs .json .ts .mts .cts .jsx .tsx .dist-info"), filepath.Ext(path)):
		return possible
	}
	if st, _ := stamp.Of(path); st.IsDir() && (t.dirs[dir] || t.spelled[dir] != "") || t.spelled[path] != "" {
		return possible
	}
	return irrelevant
}

// watched reports whether an entry of watch names a path.
func (t *targets) watched(path string) bool {
	return slices.ContainsFunc(t.watches, func(w execute.Watch) bool { return w.Patterns.Matches(path) && !w.Ignore.Matches(path) })
}

// notifier watches directories.
type notifier struct {
	*fsnotify.Watcher
	// inodes tell when a directory has been replaced. No event does while a
	// running program keeps the old one in use.
	inodes map[string]uint64
}

// apply watches the targets and one more directory, and no others. It reports
// whether it has added any.
func (n *notifier) apply(t *targets, extra string) (added bool, err error) {
	inodes := map[string]uint64{}
	for _, dir := range n.WatchList() {
		_, wanted := t.dirs[dir]
		if st, _ := stamp.Of(dir); (wanted || dir == extra) && st.Inode == n.inodes[dir] {
			inodes[dir] = st.Inode
		} else {
			_ = n.Remove(dir) // it may have been deleted
		}
	}
	n.inodes = inodes
	var first error
	failed := 0
	for _, dir := range slices.AppendSeq([]string{extra}, maps.Keys(t.dirs)) {
		if _, watching := inodes[dir]; watching || strings.HasPrefix(dir+"/", stalekey.StoreDir()+"/") {
			continue
		}
		st, _ := stamp.Of(dir) // Add reports the same error
		err := n.Add(dir)
		if err == nil {
			added, inodes[dir] = true, st.Inode
			continue
		}
		// kqueue opens each file. If it kept those that it got to, the next Add would succeed without the rest.
		_ = n.Remove(dir)
		if !stamp.IsMissing(err) && !errors.Is(err, fs.ErrPermission) {
			if failed++; first == nil {
				first = explain(err)
			}
		}
	}
	if failed > 0 {
		return added, fmt.Errorf("it cannot watch %d of its %d directories: %w", failed, len(t.dirs)+1, first)
	}
	return added, nil
}

// explain adds the remedy to a lack of watches or descriptors.
func explain(err error) error {
	switch {
	case errors.Is(err, syscall.ENOSPC):
		return errors.New("no inotify watch is left; raise fs.inotify.max_user_watches with sysctl, or ignore large directories")
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
		return fmt.Errorf("%w; raise the limit on open files (on Linux also fs.inotify.max_user_instances), or ignore large directories", err)
	}
	return err
}
