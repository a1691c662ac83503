package imports

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// addVirtualenv adds the packages of the interpreter's virtualenv, if it has
// one, and puts those installed as editable on the search path. It reports
// whether those are all that the interpreter can import.
func (p *python) addVirtualenv() bool {
	root := filepath.Dir(filepath.Dir(p.entry.Program))
	if !p.stat(filepath.Join(root, "pyvenv.cfg")).IsFile() {
		return false
	}
	for _, version := range slices.Sorted(maps.Keys(p.list(root + "/lib"))) {
		site := filepath.Join(root, "lib", version, "site-packages")
		for _, name := range slices.Sorted(maps.Keys(p.list(site))) {
			p.addPackage(site, name)
			p.addEditable(site, name)
		}
	}
	config, _ := p.parse(root+"/pyvenv.cfg", func(text string) []string { // the interpreter cannot read it either
		if strings.Contains(text, "include-system-site-packages = true") {
			return []string{"system"}
		}
		return nil
	})
	return len(config.Names) == 0
}

// addGlobalSites returns the directories of packages outside a virtualenv, and
// puts those installed as editable on the search path.
func (p *python) addGlobalSites() (sites []string) {
	program, err := filepath.EvalSymlinks(p.entry.Program)
	version := filepath.Base(program)
	if err != nil || !strings.Contains(version, ".") {
		return nil
	}
	prefix := filepath.Dir(filepath.Dir(program))
	for _, site := range []string{
		filepath.Join(p.entry.Env["HOME"], ".local/lib", version, "site-packages"),
		filepath.Join(prefix, "lib", version, "site-packages"),
		filepath.Join(prefix, "local/lib", version, "dist-packages"),
		filepath.Join(prefix, "lib/python3/dist-packages"),
	} {
		if !filepath.IsAbs(site) {
			continue
		}
		sites = append(sites, site)
		for _, name := range slices.Sorted(maps.Keys(p.list(site))) {
			p.addEditable(site, name)
		}
	}
	return sites
}

// addGlobalPackages adds the installed packages that the program imports.
// Outside a virtualenv, the others belong to other programs.
func (p *python) addGlobalPackages(sites []string) {
	for _, site := range sites {
		unmatched := map[string]bool{}
		for name := range p.external {
			if p.isDir(site+"/"+name) || p.isFile(site+"/"+name+".py") {
				unmatched[name] = true
			}
		}
		for name := range p.list(site) {
			if pkg, _, versioned := strings.Cut(name, "-"); versioned && p.external[strings.ToLower(pkg)] {
				p.addPackage(site, name)
				delete(unmatched, strings.ToLower(pkg))
			}
		}
		if len(unmatched) == 0 {
			continue
		}
		for name := range p.list(site) { // yaml comes from PyYAML
			if slices.ContainsFunc(p.modulesOf(site, name), func(module string) bool { return unmatched[module] }) {
				p.addPackage(site, name)
			}
		}
	}
}

// modulesOf returns the top-level modules of the package whose metadata is at name.
func (p *python) modulesOf(site, name string) []string {
	if ext := filepath.Ext(name); ext != ".dist-info" && ext != ".egg-info" {
		return nil
	}
	parsed, err := p.parse(filepath.Join(site, name, "top_level.txt"), strings.Fields)
	if err != nil {
		parsed, _ = p.parse(filepath.Join(site, name, "RECORD"), recordSum) // it may have neither
	}
	return parsed.Names
}

// addPackage adds the package whose metadata is at name, if it is one.
func (p *python) addPackage(site, name string) {
	ext := filepath.Ext(name)
	if ext != ".dist-info" && ext != ".egg-info" || p.full() {
		return
	}
	pkg, version, _ := strings.Cut(strings.TrimSuffix(name, ext), "-")
	version, _, _ = strings.Cut(version, "-")
	record := filepath.Join(site, name, "RECORD")
	parsed, _ := p.parse(record, recordSum) // without one, the version alone counts
	path := filepath.Join(site, strings.ToLower(pkg)+ext)
	// A broken upgrade leaves two versions, which come in any order.
	sums := append(strings.Fields(p.Files[path].Sum), name+strings.Join(parsed.Names[:min(1, len(parsed.Names))], ""))
	slices.Sort(sums)
	p.Files[path] = File{Package: pkg, Version: version, Sum: strings.Join(slices.Compact(sums), " "), Stamp: p.stat(record)}
}

// recordSum hashes the lines of a RECORD that describe a package's own code,
// which are the same whenever and however the same wheel is installed. The
// package's top-level modules follow the hash.
func recordSum(text string) []string {
	lines := slices.DeleteFunc(strings.Fields(text), func(line string) bool {
		return strings.HasPrefix(line, "../") || strings.Contains(line, ".dist-info/") || strings.Contains(line, ".pyc,")
	})
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(lines, "\n")))
	names := []string{hex.EncodeToString(sum[:12])}
	for _, line := range lines {
		if end := strings.IndexAny(line, "/.,"); end > 0 {
			names = append(names, line[:end])
		}
	}
	return slices.Compact(names)
}

// addEditable reads the two files by which "pip install -e" points to a project.
func (p *python) addEditable(site, name string) {
	extract := pthDirectories
	if strings.HasPrefix(name, "__editable__") && strings.HasSuffix(name, "_finder.py") {
		extract = finderDirectories
	} else if filepath.Ext(name) != ".pth" {
		return
	}
	parsed, _ := p.parse(filepath.Join(site, name), extract) // the interpreter skips it too
	for _, dir := range parsed.Names {
		if dir = absolute(site, dir); !strings.Contains(dir, "/site-packages") && !strings.Contains(dir, "/dist-packages") {
			p.path = append(p.path, dir)
		}
	}
}

func pthDirectories(text string) (dirs []string) {
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' && !strings.HasPrefix(line, "import ") {
			dirs = append(dirs, line)
		}
	}
	return dirs
}

// finderDirectories reads the MAPPING from names to paths that setuptools writes.
func finderDirectories(text string) (dirs []string) {
	pythonLines(text, func(_ int, line tokens) {
		for _, t := range line {
			if t.literal && filepath.IsAbs(t.text) && line.is(0, "MAPPING") {
				dirs = append(dirs, filepath.Dir(t.text))
			}
		}
	})
	return dirs
}
