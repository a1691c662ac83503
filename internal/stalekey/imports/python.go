package imports

import (
	"cmp"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// python resolves imports as the interpreter's path finder does, in the
// project's own directories only.
type python struct {
	*scanner
	// path is sys.path without the standard library and installed packages.
	path []string
	// external holds the top-level names that are not found in path.
	external map[string]bool
	exports  map[string][]string // each package's __all__, by its __init__.py
}

// servers import a module that their arguments name.
var servers = []string{
	"celery", "daphne", "dramatiq", "fastapi", "flask", "granian", "gunicorn", "huey_consumer", "hypercorn", "litestar",
	"quart", "sanic", "streamlit", "uvicorn", "waitress", "waitress-serve",
}

func scanPython(s *scanner) {
	p := &python{scanner: s, external: map[string]bool{}, exports: map[string][]string{}}
	option, value, args := pythonTarget(s.entry.Args)
	script := ""
	p.path = []string{s.entry.Dir}
	if option == "" && value != "" {
		if script = absolute(s.entry.Dir, value); s.isDir(script) {
			script = filepath.Join(script, "__main__.py")
		}
		p.path = []string{filepath.Dir(s.realPath(script))}
	}
	tool, _, _ := strings.Cut(strings.TrimSuffix(filepath.Base(value), ".py"), ".")
	// A script in a bin directory, beside an interpreter, was put there by an installer.
	installed := script != "" && filepath.Ext(script) == "" && (slices.Contains(servers, tool) || s.isFile(p.path[0]+"/python3"))
	if installed {
		p.path = nil
	}
	for _, dir := range filepath.SplitList(s.entry.Env["PYTHONPATH"]) {
		p.path = append(p.path, absolute(s.entry.Dir, dir))
	}
	inVirtualenv := p.addVirtualenv()

	switch {
	case option == "-c":
		for _, name := range pythonImports(value) {
			p.follow(s.entry.Dir+"/-c", name)
		}
	case option == "-m":
		p.follow("", value+".__main__")
	case script != "" && s.isFile(script):
		p.add(script)
	}
	if installed || option == "-m" && p.external[tool] {
		p.addApplication(tool, args)
	} else {
		p.addNamedModules(args)
	}
	for i := 0; i < len(s.queue); i++ {
		s.queue[i]()
	}
	s.queue = nil
	for _, framework := range []string{"celery", "django"} {
		if p.external[framework] {
			s.gap("the modules that "+framework+" imports by name", s.entry.Dir)
		}
	}
	if installed && len(s.modules()) <= 1 {
		s.gap("the project's modules that "+tool+" imports", s.entry.Dir)
	}
	if !inVirtualenv {
		p.addGlobalPackages()
	}
}

func (s *scanner) modules() []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(s.Files)), func(path string) bool { return s.Files[path].Package != "" })
}

// pythonTarget returns what an interpreter runs: "-m" or "-c" with its value,
// or a script, and the arguments after it.
func pythonTarget(args []string) (option, value string, rest []string) {
	for ; len(args) > 0; args = args[1:] {
		arg := args[0]
		if !strings.HasPrefix(arg, "-") {
			return "", arg, args[1:]
		}
		i := strings.IndexAny(arg, "cmWX")
		if i < 0 || strings.HasPrefix(arg, "--") {
			continue
		}
		if value = arg[i+1:]; value == "" && len(args) > 1 {
			args = args[1:]
			value = args[0]
		}
		if arg[i] == 'c' || arg[i] == 'm' {
			return "-" + arg[i:i+1], value, args[1:]
		}
	}
	return "", "", nil
}

// addNamedModules follows each argument of the form module:app.
func (p *python) addNamedModules(args []string) {
	for _, arg := range args {
		if module := applicationModule(arg[strings.IndexByte(arg, '=')+1:]); module != "" {
			p.follow("", module)
		} else if module := applicationModule(arg); module != "" { // module:create_app(name=1)
			p.follow("", module)
		}
	}
}

// addApplication follows the module that an installed tool is told to import.
func (p *python) addApplication(tool string, args []string) {
	dir := p.entry.Dir
	for _, value := range optionValues(args, "--chdir", "--app-dir", "--workdir", "--working-dir") {
		dir = absolute(dir, value)
	}
	p.path = slices.Insert(p.path, 0, dir)
	for _, value := range optionValues(args, "--pythonpath") {
		for extra := range strings.SplitSeq(value, ",") {
			p.path = slices.Insert(p.path, 0, absolute(dir, extra))
		}
	}
	p.addNamedModules(args)
	if !slices.Contains(servers, tool) {
		return
	}
	targets := optionValues(args, "-A", "--app")
	for i, arg := range args {
		// A word after an option is taken for its value, unless it is clearly code.
		if strings.HasSuffix(arg, ".py") || strings.HasSuffix(arg, "sgi") || tool == "gunicorn" && (i == 0 || !strings.HasPrefix(args[i-1], "-")) {
			targets = append(targets, arg[strings.IndexByte(arg, '=')+1:])
		}
	}
	switch {
	case tool == "gunicorn" && len(optionValues(args, "-c", "--config")) == 0:
		targets = append(targets, filepath.Join(p.entry.Dir, "gunicorn.conf.py"))
	case tool == "flask" && len(targets) == 0:
		targets = []string{cmp.Or(p.entry.Env["FLASK_APP"], p.firstModule(dir, "wsgi", "app"))}
	case tool == "fastapi" && len(targets) == 0:
		targets = []string{p.firstModule(dir, "main", "app", "api", "app/main", "app/app", "app/api")}
	}
	for _, target := range targets {
		target, _, _ = strings.Cut(target, ":")
		if strings.HasSuffix(target, ".py") || strings.Contains(target, "/") {
			p.addByPath(absolute(dir, strings.TrimSuffix(target, ".py")))
		} else if isModuleName(target) {
			p.follow("", target)
		}
	}
}

func (p *python) firstModule(dir string, names ...string) string {
	for _, name := range names {
		if path := filepath.Join(dir, name); p.isFile(path+".py") || p.isDir(path) && p.isFile(path+"/__init__.py") {
			return name
		}
	}
	return ""
}

// addByPath imports a file or a package, with the packages that it is in.
func (p *python) addByPath(path string) {
	root, name := filepath.Dir(path), filepath.Base(path)
	if !p.isFile(path+".py") && !p.isDir(path) {
		return
	}
	names := []string{name}
	for root != "/" && p.isFile(root+"/__init__.py") {
		root, names = filepath.Dir(root), slices.Insert(names, 0, filepath.Base(root))
	}
	p.path = append(p.path, root)
	p.descend([]string{root}, names)
}

func (p *python) add(path string) {
	if _, seen := p.Files[path]; seen {
		return
	}
	p.module(path, pythonImports, func(name string) { p.follow(path, name) })
	for _, name := range p.Cache[path].Names {
		if name, ok := strings.CutPrefix(name, exported); ok {
			p.exports[path] = append(p.exports[path], name)
		}
	}
}

// follow imports a dotted name, as the file from does.
func (p *python) follow(from, name string) {
	rest := strings.TrimLeft(name, ".")
	switch dots := len(name) - len(rest); {
	case name == "" || strings.HasPrefix(name, exported):
	case strings.HasPrefix(name, addedPath):
		p.addSearchPath(from, name[1:])
	case dots > 0:
		dir := from
		for range dots {
			dir = filepath.Dir(dir)
		}
		p.descend([]string{filepath.Dir(dir)}, append([]string{filepath.Base(dir)}, strings.Split(rest, ".")...))
	default:
		if names := strings.Split(name, "."); !p.descend(p.path, names) {
			p.external[names[0]] = true
		}
	}
}

// addSearchPath adds the directories that a file may have put into sys.path.
func (p *python) addSearchPath(from, dir string) {
	here := filepath.Dir(from)
	for _, base := range []string{here, filepath.Dir(here), p.entry.Dir} {
		if guess := absolute(base, dir); !slices.Contains(p.path, guess) && p.isDir(guess) {
			p.path = append(p.path, guess)
			return
		}
	}
	if dir == "" {
		p.gap("the modules in the directory that "+from+" adds to sys.path", p.entry.Dir)
	}
}

// descend adds each module along a dotted name, and reports whether it has
// found any. The name may end in something that is not a module.
func (p *python) descend(dirs, names []string) (found bool) {
	for _, name := range names {
		if name == "*" && len(dirs) > 0 {
			for _, name := range p.exports[dirs[0]+"/__init__.py"] {
				p.descend(dirs, []string{name})
			}
		}
		if name == "" || strings.ContainsAny(name, "/*") {
			break
		}
		var file string
		if file, dirs = p.find(dirs, name); file != "" {
			p.add(file)
			found = true
		}
	}
	return found
}

// find returns the file of one module, and the directories of its submodules.
// A namespace package has only the latter.
func (p *python) find(dirs []string, name string) (file string, inner []string) {
	for _, dir := range dirs {
		path := filepath.Join(dir, name)
		isDir := p.isDir(path)
		switch {
		case isDir && p.isFile(path+"/__init__.py"):
			return path + "/__init__.py", []string{path}
		case p.isFile(path + ".py"):
			return path + ".py", nil
		case isDir:
			inner = append(inner, path)
		}
	}
	return "", inner
}
