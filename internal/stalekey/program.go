package stalekey

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// maxDepth ends a chain of scripts that name each other as interpreters.
const maxDepth = 8

// programs follows a command to every file that holds its code.
type programs struct {
	*hasher
	dir, path  string // the working directory and PATH
	entry      bool
	locateOnly bool // a supplied key replaces the contents: find the roots only

	parts []Part
	words []string // how the command spells the programs
}

// command adds the program of argv, and whatever that program is told to run.
func (p *programs) command(role string, argv []string, depth int) {
	if len(argv) == 0 || depth > maxDepth {
		return
	}
	p.words = append(p.words, argv[0])
	path, err := files.LookPath(argv[0], p.dir, p.path)
	if err != nil {
		p.fail(role, argv[0], err)
		return
	}
	p.executable(role, path, depth)

	name, args := filepath.Base(argv[0]), argv[1:]
	if role == "program" {
		role = "command"
	}
	if name == "env" {
		p.assignAndRun(role, envOperands(args), depth)
	} else if line, ok := shellLine(name, args); ok {
		p.assignAndRun(role, firstCommand(line), depth)
	} else if script, certain := scriptOf(name, args); script != "" {
		p.script(script, certain)
	}
}

// assignAndRun adds a command that may begin with NAME=value words.
func (p *programs) assignAndRun(role string, words []string, depth int) {
	for ; len(words) > 0 && isAssignment(words[0]); words = words[1:] {
		if path, ok := strings.CutPrefix(words[0], "PATH="); ok {
			p.path = path
		}
	}
	p.command(role, words, depth+1)
}

// executable adds a file that the kernel runs, and its interpreter.
func (p *programs) executable(role, path string, depth int) {
	line := strings.Fields(string(p.file(role, path)))
	if len(line) == 0 || depth >= maxDepth {
		return
	}
	interpreter := joinPath(p.dir, line[0])
	if filepath.Base(interpreter) == "env" {
		// What env finds is the interpreter; env itself does not keep running.
		p.assignAndRun("interpreter", envOperands(line[1:]), depth)
	} else {
		p.executable("interpreter", interpreter, depth+1)
	}
}

// script adds the file that an interpreter reads. Unless it is certain to be
// one, a word that names no file is taken for something else, such as a task.
func (p *programs) script(word string, certain bool) {
	path := joinPath(p.dir, word)
	if p.ignore.Matches(path) {
		return
	}
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() || err != nil && certain {
		p.words = append(p.words, word)
		p.file("script", path)
	}
}

// file adds a part for one file, and returns its "#!" line.
func (p *programs) file(role, path string) (shebang []byte) {
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		p.fail(role, path, err)
		return nil
	}
	for _, spelling := range []string{path, resolved} {
		if root, _, ok := p.store.split(spelling); ok {
			p.roots[root] = true
		}
	}
	if p.locateOnly {
		return nil
	}
	part := Part{Kind: KindProgram, Name: role, Label: path}
	if root, rest, ok := p.store.split(resolved); ok {
		// An interpreter finds its library relative to itself, which Entry would miss.
		part.Entry = p.entry && role != "interpreter"
		p.entryOnly[root] = part.Entry
		var c closure
		c, err = p.closureOf(root, rest, part.Entry)
		part.Sum, part.Masked, part.Members, shebang = c.Sum, c.Masked, c.Members, c.Shebang
		if strings.HasPrefix(strings.TrimSpace(string(shebang)), p.store.prefix()) {
			shebang = nil // the closure holds the interpreter
		}
	} else {
		var c contents
		c, err = p.cachedFile(resolved)
		part.Sum, shebang = c.Sum, c.Shebang
	}
	if err != nil {
		p.fail(role, path, err)
		return nil
	}
	if !slices.ContainsFunc(p.parts, func(q Part) bool { return q.Label == path }) {
		p.parts = append(p.parts, part)
	}
	return shebang
}

func joinPath(dir, path string) string {
	switch {
	case filepath.IsAbs(path):
		return path
	case strings.Contains(path, "../"):
		return dir + "/" + path // after a link, cleaning it would name another file
	}
	return filepath.Join(dir, path)
}

func (p *programs) fail(role, path string, err error) {
	if cause, ok := errors.AsType[*os.PathError](err); ok && cause.Path == path {
		err = cause.Err // the label says where
	}
	p.parts = append(p.parts, Part{Kind: KindProgram, Name: role, Label: path, Error: err.Error()})
}
