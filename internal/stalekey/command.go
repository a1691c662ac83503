package stalekey

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/stalekey/imports"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// maxScriptBytes bounds the shell scripts that are read for their commands.
const maxScriptBytes = 64 << 10

// command is what a command line shows of the code that it will run. It goes
// further than the program parts of a Key, whose sums must not change.
type command struct {
	// programs are executables and scripts.
	programs []string
	// choices are the files, present or not, that tell a version manager what to run.
	choices []string
	entries []imports.Entry
	// later are the entries that run after another program, which may build their code.
	later []imports.Entry
	// endsLater says that the last of those is the last command.
	endsLater bool
	gaps      []imports.Gap
	// written are the files that its scripts write, which are not its code.
	written []string
	// builds says that a build tool runs, and buildEnds that the next command
	// waits for it. Built are the programs after the last one.
	builds, buildEnds bool
	built             []string
	// followed are the shell scripts that have been read.
	followed []string
}

// shellState is what a command inherits.
type shellState struct {
	dir string
	env map[string]string
	// script is $0, and args are $@.
	script string
	args   []string
	// sourced says that a variable which is not in env may have been set.
	sourced bool
	// late says that another program runs first, and may build this one.
	late  bool
	depth int
}

func (s shellState) with(assignments []string) shellState {
	s.env = maps.Clone(s.env)
	for _, assignment := range assignments {
		name, value, _ := strings.Cut(assignment, "=")
		s.env[name] = value
	}
	return s
}

// add follows a command that may begin with NAME=value words.
func (c *command) add(words []string, s shellState) {
	n := slices.IndexFunc(words, func(word string) bool { return !isAssignment(word) })
	if s.depth++; n < 0 || s.depth > maxDepth {
		return
	}
	s, words, c.endsLater = s.with(words[:n]), words[n:], false
	path, err := files.LookPath(words[0], s.dir, s.env["PATH"])
	if err != nil {
		return
	}
	name, args := filepath.Base(path), words[1:]
	if name == "env" {
		c.add(envOperands(args), s)
		return
	}
	if listed("nice ionice nohup setsid stdbuf timeout taskset caffeinate tini dumb-init", name) {
		// Their options and values come first, and then the command.
		if i := slices.IndexFunc(args, func(arg string) bool { return arg != "" && arg[0] != '-' && !isDigit(arg[0]) }); i >= 0 {
			c.add(args[i:], s)
		}
		return
	}
	if filepath.Base(filepath.Dir(path)) == "shims" {
		c.choices = append(c.choices, versionFiles(s.dir)...)
	}
	if what, extensions := builderOf(name, args); what != "" {
		c.gaps = append(c.gaps, imports.Gap{What: what, Dir: s.dir, Extensions: strings.Fields(extensions)})
		c.builds, c.buildEnds, c.built = true, true, nil
		return
	}
	var shebang []string
	if f, _, err := openRegular(path); err == nil {
		shebang = strings.Fields(string(shebangOf(f)))
		f.Close()
	}
	// A late program is seen once it runs, except a script that ends in exec.
	if !s.late || len(shebang) > 0 && strings.Contains(words[0], "/") {
		c.addProgram(path)
	}
	_, isInterpreter := languageOf(name)
	switch line, isLine := shellLine(name, args); {
	case isLine:
		s.script, s.args = "", nil
		c.addShell(line, s)
	case isInterpreter || imports.Supports(name): // even a version manager's shim, which is a script
		c.addInterpreter(path, args, s)
	case len(shebang) > 0:
		c.add(slices.Concat(shebang, []string{path}, args), s)
	}
}

func (c *command) addProgram(path string) {
	if slices.Contains(c.written, path) {
		return
	}
	if c.programs = append(c.programs, path); c.buildEnds {
		c.built = append(c.built, path)
	}
}

// versionFiles returns the files that pyenv, asdf, mise and the like look for:
// those in dir, and the nearest of each above it.
func versionFiles(dir string) (paths []string) {
	for _, name := range []string{".tool-versions", ".python-version", ".node-version", ".ruby-version"} {
		paths = append(paths, filepath.Join(dir, name))
		for above := dir; above != "/" && !isRegular(filepath.Join(above, name)); {
			if above = filepath.Dir(above); isRegular(filepath.Join(above, name)) {
				paths = append(paths, filepath.Join(above, name))
			}
		}
	}
	return paths
}

// addInterpreter adds what an interpreter reads.
func (c *command) addInterpreter(path string, args []string, s shellState) {
	name := filepath.Base(path)
	script, _ := scriptOf(name, args)
	if script != "" {
		s.args = args[slices.Index(args, script)+1:]
		script = joinPath(s.dir, script)
		if info, err := os.Stat(script); err != nil || !info.Mode().IsRegular() {
			script = ""
		}
	}
	switch lang, _ := languageOf(name); {
	case isShell(name):
		s.script = script
		c.addShellScript(script, s)
	case s.late && imports.Supports(name):
		c.later, c.endsLater = append(c.later, newEntry(path, args, s.dir, s.env)), true
	case s.late:
	case imports.Supports(name):
		c.entries = append(c.entries, newEntry(path, args, s.dir, s.env))
	default:
		if script != "" {
			c.programs = append(c.programs, script)
		}
		if name != "uv" && filepath.Ext(script) != ".jar" {
			c.gaps = append(c.gaps, imports.Gap{What: "the files that " + name + " loads", Dir: s.dir, Extensions: strings.Fields(lang.extensions)})
		}
	}
}

func newEntry(program string, args []string, dir string, env map[string]string) imports.Entry {
	entry := imports.Entry{Program: program, Args: args, Dir: dir, Env: map[string]string{}}
	for _, name := range imports.Variables() {
		entry.Env[name] = env[name]
	}
	return entry
}

// addShellScript adds a script, and follows its commands.
func (c *command) addShellScript(path string, s shellState) {
	if path == "" || s.depth > maxDepth || slices.Contains(c.followed, path) {
		return
	}
	c.addProgram(path)
	c.followed = append(c.followed, path)
	if data, _, err := files.Read(path, maxScriptBytes); err == nil {
		c.addShell(string(data), s)
	}
}

// addShell follows the commands of a script. It takes every branch.
func (c *command) addShell(script string, s shellState) {
	branches := 0
	for _, raw := range simpleCommands(script) {
		words := s.words(raw)
		if len(words) > 0 && words[0] == "export" {
			words = slices.DeleteFunc(words, func(word string) bool { return !isAssignment(word) })
		}
		n := slices.IndexFunc(words, func(word string) bool { return !isAssignment(word) })
		switch {
		case n < 0 && branches > 0:
			for _, word := range words {
				s = s.with([]string{word[:strings.IndexByte(word, '=')+1] + unknown})
			}
		case n < 0:
			s = s.with(words)
		case words[n] == ">":
			if len(words) > 1 {
				c.written = append(c.written, joinPath(s.dir, words[1]))
				s.late = s.late || listed(".py .js .mjs .cjs .json", filepath.Ext(words[1]))
			}
		case words[n] == "&":
			c.buildEnds = false
		case words[n] == "if":
			branches++
		case words[n] == "done":
			s.late, s.sourced, s.args = true, true, nil
		case words[n] == "fi":
			branches--
		case words[n] == "cd" && len(words) == n+2 && branches == 0:
			s.dir = joinPath(s.dir, words[n+1])
		case words[n] == "cd":
			return
		case words[n] == "shift":
			s.args = nil
		case listed(". source", words[n]) && len(words) == n+2 && filepath.Base(words[n+1]) == "activate" && inVirtualenv(joinPath(s.dir, words[n+1])):
			s = s.with([]string{"PATH=" + filepath.Dir(joinPath(s.dir, words[n+1])) + ":" + s.env["PATH"]})
			s.late, s.sourced, c.programs = s.late || branches > 0, true, append(c.programs, joinPath(s.dir, words[n+1]))
		case listed(". source", words[n]):
			if len(words) > n+1 && isRegular(joinPath(s.dir, words[n+1])) {
				inner := s
				inner.script, inner.late = joinPath(s.dir, words[n+1]), s.late || branches > 0
				inner.depth++
				c.addShellScript(inner.script, inner)
			}
			s.late, s.sourced = true, true // it may have changed PATH
		case !listed(builtins, words[n]):
			s.late = s.late || branches > 0
			c.add(words, s)
			s.late = true
		}
	}
}

func isRegular(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// isBuilder reports whether a process with these arguments, or this title, is a
// tool that [builderOf] knows. It may be an interpreter's script.
func isBuilder(args []string) bool {
	words := strings.Fields(strings.Join(args[:min(len(args), 2)], " "))
	for i, word := range words[:min(len(words), 2)] {
		if what, _ := builderOf(filepath.Base(word), words[i+1:]); what != "" {
			return true
		}
	}
	return false
}

// builderOf describes the sources of a tool that builds or chooses what it runs.
func builderOf(name string, args []string) (what, extensions string) {
	verb := ""
	if len(args) > 0 {
		verb = args[0]
	}
	switch {
	case listed("npm npx yarn pnpm", name):
		return "the scripts that " + name + " runs, and their sources", ".js .mjs .cjs .jsx .ts .mts .tsx package.json"
	case name == "go" && verb == "run":
		return "the sources that go run compiles", ".go go.mod"
	case name == "cargo" && verb == "run":
		return "the sources that cargo run compiles", ".rs Cargo.toml"
	case name == "dotnet" && verb == "run":
		return "the sources that dotnet run compiles", ".cs .fs .csproj"
	case listed("mvn mvnw gradle gradlew sbt", name):
		return "the sources that " + name + " compiles", ".java .kt .scala pom.xml"
	case name == "mix":
		return "the sources that mix compiles", ".ex .exs"
	case listed("make just", name):
		return "the sources that " + name + " builds from", ".c .h .cc .cpp .go .rs Makefile justfile"
	}
	return "", ""
}
