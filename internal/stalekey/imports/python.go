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
	// missing holds those imports in full, to try again if path grows.
	missing []string
	// config is a server's own settings, which are not its application.
	config  string
	exports map[string][]string // each package's __all__, by its __init__.py
}

// servers import a module that their arguments name.
var servers = []string{
	"celery", "daphne", "dramatiq", "fastapi", "flask", "granian", "gunicorn", "huey_consumer", "hypercorn", "litestar",
	"quart", "sanic", "streamlit", "uvicorn", "waitress", "waitress-serve",
}

// runners run a script or a module that their arguments name.
var runners = []string{"cProfile", "coverage", "debugpy", "memray", "pdb", "profile", "pyinstrument", "scalene", "trace"}

func scanPython(s *scanner) {
	p := &python{scanner: s, external: map[string]bool{}, exports: map[string][]string{}}
	option, value, args := pythonTarget(s.entry.Args)
	if slices.Contains(runners, filepath.Base(value)) {
		if i := slices.IndexFunc(args, func(arg string) bool { return arg == "-m" || strings.HasSuffix(arg, ".py") }); i >= 0 {
			option, value, args = pythonTarget(args[i:])
		}
	}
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
	var sites []string
	if !p.addVirtualenv() {
		sites = p.addGlobalSites()
	}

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
	isTool := installed || option == "-m" && p.external[tool]
	if isTool {
		p.addApplication(tool, args)
	} else {
		p.addNamedModules(args)
	}
	p.followAll()
	p.addGlobalPackages(sites)
	for _, framework := range []string{"celery", "django"} {
		if p.external[framework] {
			s.gap("the modules that "+framework+" imports by name", s.entry.Dir)
		}
	}
	// The standard library's modules, such as http.server, import none of the project's.
	if isTool && (installed || slices.Contains(servers, tool) || p.hasPackage(tool)) && !p.hasModuleBesides(script, p.config) {
		s.gap("the project's modules that "+tool+" imports", s.entry.Dir)
	}
}

// followAll empties the queue. One module may add to sys.path for the imports of another.
func (p *python) followAll() {
	for len(p.queue) > 0 {
		known := len(p.path)
		for i := 0; i < len(p.queue); i++ {
			p.queue[i]()
		}
		if p.queue = nil; len(p.path) > known {
			missing := p.missing
			p.missing = nil
			clear(p.external)
			for _, name := range missing {
				p.follow("", name)
			}
		}
	}
}

func (p *python) hasPackage(name string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(p.Files)), func(f File) bool { return strings.EqualFold(f.Package, name) })
}

func (p *python) hasModuleBesides(paths ...string) bool {
	for path, file := range p.Files {
		if file.Package == "" && !slices.Contains(paths, path) {
			return true
		}
	}
	return false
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
		if p.isDir(absolute(dir, value)) { // a running server is there already
			dir = absolute(dir, value)
		}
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
	case tool == "gunicorn":
		p.config = absolute(p.entry.Dir, append(optionValues(args, "-c", "--config"), "gunicorn.conf.py")[0])
		targets = append(targets, p.config)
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
			p.external[names[0]], p.missing = true, append(p.missing, name)
		}
	}
}

// addSearchPath adds the directories that a file may have put into sys.path.
func (p *python) addSearchPath(from, dir string) {
	here, known := filepath.Dir(from), false
	for _, base := range []string{here, filepath.Dir(here), p.entry.Dir, filepath.Dir(filepath.Dir(here))} {
		guess := absolute(base, dir)
		if slices.Contains(p.path, guess) {
			known = true
		} else if p.stat(guess).IsDir() {
			p.path = append(p.path, guess)
			// Without a name, it may be any directory above.
			if dir != "" || base == p.entry.Dir || !strings.HasPrefix(base, p.entry.Dir+"/") {
				return
			}
			known = true
		}
	}
	if !known {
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
