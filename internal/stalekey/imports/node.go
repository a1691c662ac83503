package imports

import (
	"encoding/json"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

var nodeExtensions = []string{".js", ".mjs", ".cjs", ".ts", ".mts", ".cts", ".jsx", ".tsx"}

// node resolves specifiers as CommonJS and ES modules do. It takes whatever
// either would find.
type node struct {
	*scanner
	listed map[string]bool // the node_modules directories whose packages are added
}

func scanNode(s *scanner) {
	n := &node{scanner: s, listed: map[string]bool{}}
	dir := s.entry.Dir
	script, options := nodeTarget(s.entry.Args)
	for _, name := range optionValues(append(strings.Fields(s.entry.Env["NODE_OPTIONS"]), options...), "-r", "--require", "--import", "--loader", "--experimental-loader", "--preload") {
		n.follow(dir, name)
	}
	if code := optionValues(options, "-e", "--eval", "-p", "--print"); len(code) > 0 {
		for _, name := range nodeImports(code[0]) {
			n.follow(dir, name)
		}
		return
	}
	path := n.resolve(absolute(dir, script))
	switch {
	case script == "" && len(optionValues(options, "--run")) == 0:
	case script == "" || path == "":
		s.gap("the code that "+filepath.Base(s.entry.Program)+" runs", dir)
	case isInstalled(n.realPath(path)):
		// A tool such as vite loads the project's files by its own rules.
		s.gap("the project's code that "+strings.TrimSuffix(filepath.Base(script), "-cli.js")+" runs", dir)
		n.addPackagesAbove(dir)
	default:
		n.add(path)
	}
}

// nodeTarget returns the script in an interpreter's arguments, and the options before it.
func nodeTarget(args []string) (script string, options []string) {
	valued := strings.Fields(`-r -C -e -p --require --import --loader --experimental-loader --preload --eval --print --run
		--conditions --env-file --watch-path --title --inspect-port --config --tsconfig`)
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case slices.Contains(valued, arg):
			i++
		case strings.HasPrefix(arg, "-"), i == 0 && len(args) > 1 && (arg == "run" || arg == "serve" || arg == "watch"):
		default:
			return arg, args[:i]
		}
	}
	return "", args
}

func isInstalled(path string) bool { return strings.Contains(path, "/node_modules/") }

func (n *node) add(path string) {
	if path == "" {
		return
	}
	path = n.realPath(path)
	if _, seen := n.Files[path]; seen || filepath.Ext(path) == ".node" { // an addon counts as a library
		return
	}
	extract := nodeImports
	if filepath.Ext(path) == ".json" {
		extract = func(string) []string { return nil }
		if filepath.Base(path) == "package.json" {
			extract = packageTargets // the cache holds one result for a file
		}
	}
	dir := filepath.Dir(path)
	n.module(path, extract, func(name string) {
		if filepath.Ext(path) != ".json" {
			n.follow(dir, name)
		}
	})
}

// follow imports a specifier, as a file in dir does.
func (n *node) follow(dir, name string) {
	name = strings.TrimPrefix(name, "file://")
	name, _, _ = strings.Cut(name, "?")
	switch {
	case name == "" || strings.Contains(name, ":"): // built in, or a URL
	case name == "." || name == ".." || strings.HasPrefix(name, "./") || strings.HasPrefix(name, "../") || name[0] == '/':
		if strings.HasPrefix(name, "..") {
			dir = n.realDir(dir)
		}
		n.add(n.resolve(absolute(dir, name)))
	case name[0] == '#':
		n.addTargets(n.nearest(dir, "package.json"), name)
	case strings.HasPrefix(name, "@/") || strings.HasPrefix(name, "~"):
		n.gap("the modules imported through an alias such as "+name[:strings.IndexByte(name+"/", '/')], n.entry.Dir)
	default:
		n.followPackage(dir, name)
	}
}

// nearest returns dir or the first directory above it that has a file, or else "/".
func (n *node) nearest(dir, file string) string {
	for dir != filepath.Dir(dir) && !n.stat(dir+"/"+file).IsFile() {
		dir = filepath.Dir(dir)
	}
	return dir
}

// realDir resolves the links in dir if that changes what ".." means.
func (n *node) realDir(dir string) string {
	if n.list(filepath.Dir(dir))[filepath.Base(dir)] == fs.ModeSymlink {
		return n.realPath(dir)
	}
	return dir
}

// resolve returns the file that a path stands for, or "".
func (n *node) resolve(path string) string {
	if file := n.resolveFile(path); file != "" || !n.isDir(path) {
		return file
	}
	for _, main := range n.targets(path, "main") {
		main = absolute(path, main)
		if file := n.resolveFile(main); file != "" {
			return file
		} else if file := n.resolveFile(main + "/index"); file != "" {
			return file
		}
	}
	return n.resolveFile(path + "/index")
}

func (n *node) resolveFile(path string) string {
	for _, ext := range []string{"", ".js", ".json", ".node", ".ts", ".tsx", ".jsx"} {
		if n.isFile(path + ext) {
			return path + ext
		}
	}
	// TypeScript imports name the file that the compiler would write.
	ext := filepath.Ext(path)
	if source := strings.TrimSuffix(path, ext) + strings.Replace(ext, "js", "ts", 1); n.isFile(source) {
		return source
	}
	return ""
}

// followPackage adds the installed packages, and follows a package that is a
// link to the project's own code, as in a workspace.
func (n *node) followPackage(dir, name string) {
	parts := strings.SplitN(name, "/", 3)
	pkg := parts[0]
	if pkg[0] == '@' && len(parts) > 1 {
		pkg += "/" + parts[1]
	}
	for _, modules := range n.addPackagesAbove(dir) {
		root := filepath.Join(modules, pkg)
		if !n.isDir(root) {
			continue
		}
		if root = n.realPath(root); !isInstalled(root) && !n.addTargets(root, "."+name[len(pkg):]) {
			n.add(n.resolve(root + name[len(pkg):]))
		}
		return
	}
	for _, extra := range filepath.SplitList(n.entry.Env["NODE_PATH"]) {
		if path := absolute(n.entry.Dir, filepath.Join(extra, name)); !isInstalled(path) {
			n.add(n.resolve(path))
		}
	}
	if root := n.nearest(dir, "package.json"); slices.Contains(n.targets(root, "name"), pkg) {
		n.addTargets(root, "."+name[len(pkg):]) // a package may import itself
	}
	if config := filepath.Join(n.nearest(dir, "tsconfig.json"), "tsconfig.json"); n.stat(config).IsFile() && n.isAlias(config, name) {
		n.gap("the modules imported through the aliases in "+config, filepath.Dir(config))
	}
}

// isAlias reports whether "paths" or "baseUrl" in a tsconfig.json applies to a name.
func (n *node) isAlias(config, name string) bool {
	if file, isModule := n.Files[config]; isModule && file.Err == nil {
		return false // the cache holds one result for a file
	}
	parsed, _ := n.parse(config, typeScriptAliases) // TypeScript cannot read it either
	return len(lookup(parsed.Names, name)) > 0 || slices.ContainsFunc(lookup(parsed.Names, "baseUrl"), func(base string) bool {
		return n.resolve(filepath.Join(filepath.Dir(config), base, name)) != ""
	})
}

// typeScriptAliases returns names and values: "baseUrl", and the first target of each of "paths".
// The file may have comments, so it is not read as JSON.
func typeScriptAliases(text string) (pairs []string) {
	t := nodeTokens(text)
	for i, inPaths := 0, false; i < len(t); i++ {
		name, _ := t.literal(i)
		inPaths = name == "paths" || inPaths && !t.is(i, "}")
		if value, ok := t.literal(i + 2); ok && name == "baseUrl" {
			pairs = append(pairs, name, value)
		} else if value, ok := t.literal(i + 3); ok && inPaths && t.is(i+1, ":", "[") {
			pairs = append(pairs, name, value)
		}
	}
	return pairs
}

// addPackagesAbove adds the packages that a file in dir can import, and returns
// the node_modules directories that hold them.
func (n *node) addPackagesAbove(dir string) (found []string) {
	for {
		// A listing of a directory such as /tmp or the home would change too often.
		if modules := filepath.Join(dir, "node_modules"); n.stat(modules).IsDir() {
			if found = append(found, modules); !n.listed[modules] {
				n.listed[modules] = true
				n.addPackages(modules, "")
				if n.isDir(modules + "/.pnpm") { // pnpm links the indirect dependencies there
					n.addPackages(modules+"/.pnpm/node_modules", "")
				}
			}
		}
		if dir == filepath.Dir(dir) {
			return found
		}
		dir = filepath.Dir(dir)
	}
}

func (n *node) addPackages(modules, scope string) {
	for _, name := range slices.Sorted(maps.Keys(n.list(filepath.Join(modules, scope)))) {
		path := filepath.Join(modules, scope, name)
		switch {
		case name[0] == '.' || !n.isDir(path) || n.full(): // tools keep caches there
		case name[0] == '@' && scope == "":
			n.addPackages(modules, name)
		default:
			manifest := path + "/package.json"
			parsed, _ := n.parse(manifest, packageTargets) // without one, the name alone counts
			file := File{Package: filepath.Join(scope, name), Version: strings.Join(lookup(parsed.Names, "version"), ""), Stamp: n.stat(manifest)}
			file.Sum = "version " + file.Version
			n.Files[path] = file
			if n.list(filepath.Dir(path))[name].IsDir() && n.stat(path+"/node_modules").IsDir() {
				n.addPackages(path+"/node_modules", "")
			}
		}
	}
}

// addTargets adds what a package exports or imports under a name, with any
// condition, and reports whether there was such a name.
func (n *node) addTargets(root, name string) bool {
	targets := n.targets(root, name)
	for _, target := range targets {
		if strings.HasPrefix(target, "./") {
			n.add(n.resolveFile(absolute(root, target)))
		}
	}
	return len(targets) > 0
}

func (n *node) targets(root, name string) []string {
	parsed, _ := n.parse(root+"/package.json", packageTargets) // it may have none
	return lookup(parsed.Names, name)
}

// lookup returns the values for a name in a list of names and values, where a
// name may hold one "*".
func lookup(pairs []string, name string) (values []string) {
	for i := 0; i+1 < len(pairs); i += 2 {
		before, after, isPattern := strings.Cut(pairs[i], "*")
		rest, ok := strings.CutPrefix(name, before)
		if match, found := strings.CutSuffix(rest, after); ok && found && (isPattern || match == "") {
			values = append(values, strings.ReplaceAll(pairs[i+1], "*", match))
		}
	}
	return values
}

// packageTargets flattens a package.json into names and values: "name", "version",
// "main", and the subpaths of "exports" and "imports".
func packageTargets(text string) []string {
	var manifest struct {
		Name, Version, Main string
		Exports, Imports    any // a string, a list, or a map by subpath or condition
	}
	_ = json.Unmarshal([]byte(text), &manifest) // what it could read still counts
	pairs := []string{"name", manifest.Name, "version", manifest.Version}
	if manifest.Main != "" {
		pairs = append(pairs, "main", manifest.Main)
	}
	var flatten func(name string, value any)
	flatten = func(name string, value any) {
		switch value := value.(type) {
		case string:
			pairs = append(pairs, name, value)
		case []any:
			for _, choice := range value {
				flatten(name, choice)
			}
		case map[string]any:
			for _, key := range slices.Sorted(maps.Keys(value)) {
				if strings.HasPrefix(key, ".") || strings.HasPrefix(key, "#") {
					flatten(key, value[key])
				} else if key != "types" && key != "browser" {
					flatten(name, value[key])
				}
			}
		}
	}
	flatten(".", manifest.Exports)
	flatten("#", manifest.Imports)
	return pairs
}
