package onchange

import (
	"errors"
	"fmt"
	"io/fs"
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
	// real caches the result of follow for directories.
	real map[string]string
}

func newTargets(in execute.Inputs) *targets {
	t := &targets{paths: map[string]bool{}, dirs: map[string]bool{}, watches: in.Watches, spelled: map[string]string{}, real: map[string]string{"/": "/"}}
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

// addFile watches the directory of a file, or the nearest one that exists.
func (t *targets) addFile(path string) {
	dir := filepath.Dir(t.follow(path, 0))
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
	if real, ok := t.real[path]; ok {
		return real
	}
	dir, name := filepath.Split(strings.TrimRight(path, "/"))
	if dir == "" {
		return "/"
	}
	dir = t.follow(dir, links)
	real := filepath.Join(dir, name)
	t.paths[real] = true
	if target, err := os.Readlink(real); err == nil && links < maxLinks {
		if _, known := t.dirs[dir]; !known {
			t.dirs[dir] = false
		}
		if !filepath.IsAbs(target) {
			target = dir + "/" + target
		}
		real = t.follow(target, links+1)
	}
	t.real[path] = real
	return real
}

// addTree watches a directory, and those below it in which a pattern can match.
func (t *targets) addTree(dir string, p stalekey.Pattern, ignore stalekey.Patterns, depth int) {
	entries, err := os.ReadDir(dir)
	if err != nil || ignore.Matches(dir) || stalekey.IsScratch(dir) {
		return
	}
	real := t.follow(dir, 0)
	if _, known := t.dirs[real]; !known {
		t.dirs[real] = false
	}
	if first, seen := t.spelled[real]; seen && first != dir && depth > 0 {
		return // a link has led here again
	}
	t.spelled[real] = dir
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

// apply makes the notifier watch the targets and one more directory, and no
// others. It reports whether it has added any.
func (t *targets) apply(notifier *fsnotify.Watcher, extra string) (added bool, err error) {
	watching := map[string]bool{}
	for _, dir := range notifier.WatchList() {
		if _, wanted := t.dirs[dir]; wanted || dir == extra {
			watching[dir] = true
		} else {
			_ = notifier.Remove(dir) // it may have been deleted
		}
	}
	var first error
	failed := 0
	add := func(dir string) {
		if watching[dir] || strings.HasPrefix(dir+"/", stalekey.StoreDir()+"/") {
			return
		}
		if err := notifier.Add(dir); err == nil {
			added = true
		} else if !stamp.IsMissing(err) && !errors.Is(err, fs.ErrPermission) {
			if failed++; first == nil {
				first = fmt.Errorf("such as %s: %w", dir, explain(err))
			}
		}
	}
	add(extra)
	for dir := range t.dirs {
		add(dir)
	}
	if failed > 0 {
		return added, fmt.Errorf("it cannot watch %d of its %d directories, %w", failed, len(t.dirs)+1, first)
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
