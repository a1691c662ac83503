package stalekey

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey/imports"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// sampleCode reads the code of an interpreter that the command does not show,
// such as one that a wrapper has started.
func (t *Tracker) sampleCode(id proc.ID, p *process, invocation proc.Invocation, others map[proc.ID]*process) {
	if len(invocation.Args) == 0 || slices.Equal(p.args, invocation.Args) {
		return
	}
	ranBefore := p.args != nil
	p.args = invocation.Args
	name := filepath.Base(p.args[0])
	if t.declared.builds && isBuilder(p.args) {
		return // the command has named that gap
	}
	if _, known := languageOf(name); !known && !imports.Supports(name) {
		if p.code == nil { // it may have changed its title, and then keeps its code
			p.code = t.codeBehindTitle(id, p.args, others)
		}
		return
	}
	for _, group := range []map[proc.ID]*process{others, t.processes} {
		for otherID, other := range group {
			if other != p && other.code != nil && slices.Equal(other.args, p.args) && sharesCode(id, otherID) {
				p.code = other.code
				return
			}
		}
	}
	env := map[string]string{}
	for _, entry := range invocation.Env {
		name, value, _ := strings.Cut(entry, "=")
		env[name] = value
	}
	if len(env) == 0 { // macOS hides that of its own programs, such as its shells
		env["PATH"] = t.in.Path
	}
	program, err := files.LookPath(invokedInterpreter(p.args[0], env), invocation.Dir, env["PATH"])
	if _, isLine := shellLine(name, p.args[1:]); err != nil || isLine {
		return
	}
	var c command
	c.addInterpreter(program, p.args[1:], shellState{dir: startDir(invocation, env), env: env, late: isShell(name)})
	c.entries = slices.DeleteFunc(c.entries, t.declared.covers)
	started := id.Started().Add(10 * time.Millisecond) // no interpreter reads a module sooner
	if ranBefore || time.Since(t.launched) < buildPeriod && slices.ContainsFunc(c.entries, t.declared.isLast) {
		started = time.Time{} // what ran before the exec may have built the code
	}
	p.code = t.readCode(c, started)
}

// codeBehindTitle returns the code of an interpreter that the command runs
// later, for a process that has overwritten its arguments before they were seen.
func (t *Tracker) codeBehindTitle(id proc.ID, title []string, others map[proc.ID]*process) *code {
	if isBuilder(title) {
		return nil
	}
	for _, entry := range slices.Backward(t.declared.later) {
		program := files.Resolve(entry.Program)
		if !slices.ContainsFunc(id.Images(), func(img proc.Image) bool { return img.Path == program }) {
			continue
		}
		for otherID, other := range others {
			if other.code != nil && len(other.code.scans) > 0 && sharesCode(id, otherID) {
				return other.code
			}
		}
		return t.readCode(command{entries: []imports.Entry{entry}}, time.Time{})
	}
	return nil
}

// startDir returns where an interpreter was started. It may have left that directory since.
func startDir(invocation proc.Invocation, env map[string]string) string {
	script, _ := scriptOf(filepath.Base(invocation.Args[0]), invocation.Args[1:])
	if pwd := env["PWD"]; filepath.IsAbs(pwd) && !isRegular(joinPath(invocation.Dir, script)) && isRegular(joinPath(pwd, script)) {
		return pwd
	}
	return invocation.Dir
}

// invokedInterpreter returns the name by which an interpreter was run. On macOS, python3 becomes
// Python.app's program, and only a variable still leads to its virtualenv.
func invokedInterpreter(arg0 string, env map[string]string) string {
	if launcher := env["__PYVENV_LAUNCHER__"]; launcher != "" && filepath.Base(arg0) == "Python" {
		return launcher
	}
	return arg0
}

// sharesCode reports whether a process with the same arguments as another is
// its fork, and so has the modules that the other has read.
func sharesCode(id, other proc.ID) bool { return id.Within(other) }

// covers reports whether an entry has been scanned already.
func (c *code) covers(entry imports.Entry) bool {
	return slices.ContainsFunc(c.scans, func(s *scan) bool {
		return s.entry.Program == entry.Program && maps.Equal(s.entry.Env, entry.Env) && sameArgs(s.entry.Dir, s.entry.Args, entry.Args)
	})
}

// isLast reports whether an entry is the one that the command ends in, after other programs.
func (c *code) isLast(entry imports.Entry) bool {
	if !c.endsLater {
		return false
	}
	last := c.later[len(c.later)-1] // some of its arguments may not have been known
	n := slices.IndexFunc(append(slices.Clip(last.Args), unknown), func(arg string) bool { return strings.Contains(arg, unknown) })
	return len(entry.Args) >= n && sameArgs(last.Dir, last.Args[:n], entry.Args[:n])
}

// runsLast reports whether the code of that entry has been read for a process.
func (t *Tracker) runsLast() bool {
	for _, p := range t.processes {
		if p.code != nil && slices.ContainsFunc(p.code.scans, func(s *scan) bool { return t.declared.isLast(s.entry) }) {
			return true
		}
	}
	return false
}

// sameArgs allows for an argument in which a port has been filled in.
func sameArgs(dir string, declared, running []string) bool {
	return slices.EqualFunc(declared, running, func(a, b string) bool {
		return a == b || strings.Contains(a, "port}") || joinPath(dir, a) == joinPath(dir, b)
	})
}
