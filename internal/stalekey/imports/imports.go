// Package imports finds the modules that a Python or Node program imports, and
// the packages installed for it. It reads files, and runs nothing.
package imports

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// The bounds of one scan.
const (
	maxFiles     = 20_000
	maxFileBytes = 32 << 20
	maxScanBytes = 512 << 20
)

// Entry is a command line that runs an interpreter.
type Entry struct {
	// Program is the interpreter's path, with its links left in place.
	Program string
	Args    []string
	Dir     string
	// Env holds at least the [Variables] that are set.
	Env map[string]string
}

// Variables are those that decide what an interpreter imports.
func Variables() []string {
	return []string{"FLASK_APP", "HOME", "NODE_OPTIONS", "NODE_PATH", "PYTHONPATH"}
}

// Supports reports whether Scan knows the language of an interpreter.
func Supports(program string) bool { return isPython(program) || isNode(program) }

func isPython(program string) bool {
	name := strings.TrimRight(strings.ToLower(filepath.Base(program)), "0123456789.t")
	return name == "python" || name == "pypy"
}

func isNode(program string) bool {
	return slices.Contains([]string{"node", "nodejs", "tsx", "ts-node", "bun", "deno"}, filepath.Base(program))
}

// File is a module, or an installed package.
type File struct {
	// Package is a package's name, and empty for a module.
	Package string
	// Version is a package's version, if it is known.
	Version string
	// Sum is the hash of its contents. It is empty, and Err says why, if it
	// cannot be read.
	Sum   string
	Err   error
	Stamp stamp.Stamp
}

// Gap is code that a scan cannot find.
type Gap struct {
	// What completes the sentence "The key does not cover ...".
	What string `json:"what"`
	// The code is probably in the files below Dir that have these Extensions.
	Dir        string   `json:"dir"`
	Extensions []string `json:"extensions,omitempty"`
}

// Result is what a scan has found.
type Result struct {
	// Files are keyed by path.
	Files map[string]File
	Gaps  []Gap
	// Cache makes the next scan faster, and Parsed counts the files that were
	// not in the one given.
	Cache  Cache
	Parsed int

	inputs    []input
	unsettled bool
}

// input is a file or directory that a Result depends on.
type input struct {
	path  string
	stamp stamp.Stamp
}

// Current reports whether another scan would find the same. It only calls stat.
func (r *Result) Current() bool {
	const manyInputs = 200 // a client waits, so these are worth a second thread
	if r.unsettled || len(r.inputs) < manyInputs {
		return !r.unsettled && unchanged(r.inputs)
	}
	half, second := len(r.inputs)/2, make(chan bool, 1)
	go func() { second <- unchanged(r.inputs[half:]) }()
	return unchanged(r.inputs[:half]) && <-second
}

func unchanged(inputs []input) bool {
	return !slices.ContainsFunc(inputs, func(in input) bool {
		now, _ := stamp.Of(in.path)
		return now != in.stamp
	})
}

// Inputs returns the files and directories that the scan has read.
func (r *Result) Inputs() []string {
	paths := make([]string, len(r.inputs))
	for i, in := range r.inputs {
		paths[i] = in.path
	}
	return paths
}

// Cache holds what was parsed from each file, by path. It can be stored as JSON.
type Cache map[string]Parsed

// Parsed is what a scan needs of one file.
type Parsed struct {
	Stamp string   `json:"id"`
	Sum   string   `json:"sum"`
	Names []string `json:"names,omitempty"` // usually its imports
}

// dynamic, among a file's imports, marks one whose name is computed.
const dynamic = "?"

// Scan follows the imports of a program from its entry.
func Scan(ctx context.Context, entry Entry, cache Cache) *Result {
	s := &scanner{
		ctx: ctx, entry: entry, began: time.Now(), previous: cache, dirs: map[string]map[string]fs.FileMode{}, stamps: map[string]stamp.Stamp{},
		Result: &Result{Files: make(map[string]File, len(cache)), Cache: make(Cache, len(cache))},
	}
	if isPython(entry.Program) {
		s.extensions = []string{".py"}
		scanPython(s)
	} else {
		s.extensions = nodeExtensions
		scanNode(s)
	}
	for i := 0; i < len(s.queue); i++ {
		s.queue[i]()
	}
	s.unsettled = s.unsettled || ctx.Err() != nil
	return s.Result
}

// scanner reads the file system, and notes all that it reads.
type scanner struct {
	*Result
	ctx        context.Context
	entry      Entry
	extensions []string
	began      time.Time
	previous   Cache
	dirs       map[string]map[string]fs.FileMode
	stamps     map[string]stamp.Stamp
	bytes      int64
	// queue holds the imports that are still to be followed.
	queue []func()
}

func (s *scanner) stat(path string) stamp.Stamp {
	st, ok := s.stamps[path]
	if !ok {
		st, _ = stamp.Of(path)
		s.stamps[path], s.inputs = st, append(s.inputs, input{path, st})
		s.unsettled = s.unsettled || !st.Settled(s.began)
	}
	return st
}

// list returns the types of a directory's entries. One stamp of the directory
// then covers every name that was looked for in it.
func (s *scanner) list(dir string) map[string]fs.FileMode {
	types, ok := s.dirs[dir]
	if !ok {
		if s.stat(dir).IsDir() {
			entries, _ := os.ReadDir(dir) // the interpreter cannot search it either
			types = make(map[string]fs.FileMode, len(entries))
			for _, entry := range entries {
				types[entry.Name()] = entry.Type()
			}
		}
		s.dirs[dir] = types
	}
	return types
}

func (s *scanner) isFile(path string) bool {
	mode, ok := s.list(filepath.Dir(path))[filepath.Base(path)]
	return ok && (mode.IsRegular() || mode == fs.ModeSymlink && s.stat(path).IsFile())
}

func (s *scanner) isDir(path string) bool {
	mode, ok := s.list(filepath.Dir(path))[filepath.Base(path)]
	return ok && (mode.IsDir() || mode == fs.ModeSymlink && s.stat(path).IsDir())
}

// parse returns the names that extract finds in a file, and its hash.
func (s *scanner) parse(path string, extract func(text string) []string) (Parsed, error) {
	if p, ok := s.Cache[path]; ok {
		return p, nil
	}
	st := s.stat(path)
	id := st.String()
	p, ok := s.previous[path]
	if !ok || p.Stamp != id {
		data, _, err := files.Read(path, maxFileBytes)
		if err != nil {
			return Parsed{}, errors.Unwrap(err)
		}
		sum := sha256.Sum256(data)
		p = Parsed{Sum: hex.EncodeToString(sum[:]), Names: extract(string(data))}
		for i, name := range p.Names {
			p.Names[i] = strings.Clone(name) // or the whole text stays in memory
		}
		if st.Settled(s.began) {
			p.Stamp = id
		}
		s.Parsed++
	}
	s.Cache[path] = p
	return p, nil
}

// full reports whether the scan has reached its bounds.
func (s *scanner) full() bool {
	if len(s.Files) < maxFiles && s.bytes < maxScanBytes && s.ctx.Err() == nil {
		return false
	}
	s.gap(fmt.Sprintf("imports beyond the first %d files or %d MB", maxFiles, maxScanBytes>>20), s.entry.Dir)
	return true
}

// module adds a file once, and queues follow for each of its imports.
func (s *scanner) module(path string, extract func(string) []string, follow func(name string)) {
	if _, seen := s.Files[path]; seen || s.full() {
		return
	}
	p, err := s.parse(path, extract)
	s.Files[path] = File{Sum: p.Sum, Err: err, Stamp: s.stat(path)}
	s.bytes += min(s.stat(path).Size, maxFileBytes)
	if err != nil {
		s.gap(fmt.Sprintf("%s and its imports (%v)", path, err), filepath.Dir(path))
	}
	s.queue = append(s.queue, func() {
		for _, name := range p.Names {
			if name == dynamic {
				s.gap("what "+path+" imports by a computed name", filepath.Dir(path))
			} else {
				follow(name)
			}
		}
	})
}

func (s *scanner) gap(what, dir string) {
	if !slices.ContainsFunc(s.Gaps, func(g Gap) bool { return g.What == what }) {
		s.Gaps = append(s.Gaps, Gap{what, dir, s.extensions})
	}
}

func absolute(dir, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(dir, path)
}

// realPath resolves a link to a file, as both interpreters do for a script.
func (s *scanner) realPath(path string) string {
	if s.list(filepath.Dir(path))[filepath.Base(path)] == fs.ModeSymlink {
		s.stat(path)
		if target, err := filepath.EvalSymlinks(path); err == nil {
			return target
		}
	}
	return path
}

// optionValues returns the values of the named options in args.
func optionValues(args []string, names ...string) []string {
	var values []string
	for i, arg := range args {
		name, value, joined := strings.Cut(arg, "=")
		switch {
		case !slices.Contains(names, name):
		case joined:
			values = append(values, value)
		case i+1 < len(args):
			values = append(values, args[i+1])
		}
	}
	return values
}

func isWordByte(c byte) bool {
	return c == '_' || c >= 0x80 || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}
