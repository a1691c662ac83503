package sysinit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/units"
)

// mark is in every file that is ours to replace or remove.
const mark = "Written by toolctl"

// layout says where a service's files are.
type layout struct {
	init, dir string
	// patterns match their names, the main file's first.
	patterns []string
	mode     fs.FileMode
	// usage is the command with which root manages the service.
	usage string
}

func (l layout) files() layout { return l }

func (l layout) path(f units.File) string { return filepath.Join(l.dir, f.Name) }

// read returns the files that are there, and refuses any that is not ours.
func (l layout) read() ([]units.File, error) {
	var found []units.File
	for _, pattern := range l.patterns {
		paths, _ := filepath.Glob(filepath.Join(l.dir, pattern)) // the patterns are our own
		for _, path := range paths {
			if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
				return nil, fmt.Errorf("%s is a link or a special file, which toolctl leaves alone; unmask the service, or remove it where it is declared", path)
			}
			content, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			if !bytes.Contains(content, []byte(mark)) {
				return nil, fmt.Errorf("%s was not written by toolctl, which leaves it alone; move it away, or rename the daemon", path)
			}
			found = append(found, units.File{Name: filepath.Base(path), Content: content})
		}
	}
	return found, nil
}

// differing returns the paths of the files that are not the same in a and b.
func (l layout) differing(a, b []units.File) []string {
	var paths []string
	for _, f := range slices.Concat(a, b) {
		same := func(g units.File) bool { return f.Name == g.Name && bytes.Equal(f.Content, g.Content) }
		if !slices.Contains(paths, l.path(f)) && (!slices.ContainsFunc(a, same) || !slices.ContainsFunc(b, same)) {
			paths = append(paths, l.path(f))
		}
	}
	return paths
}

func (l layout) write(all []units.File) error {
	for _, f := range all {
		if err := files.ReplaceDurably(l.path(f), f.Content, l.mode); err != nil {
			return backend.ExplainWrite(err, l.path(f))
		}
	}
	return nil
}

func (l layout) remove(_ context.Context, all []units.File) (err error) {
	for _, f := range all {
		err = errors.Join(err, files.Remove(l.path(f)))
	}
	return err
}
