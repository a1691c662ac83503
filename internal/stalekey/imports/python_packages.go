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
// one, and puts those installed as editable on the search path.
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
	return true
}

// addGlobalPackages adds the installed packages that the program imports by
// name. Outside a virtualenv, the others belong to other programs.
func (p *python) addGlobalPackages() {
	program, err := filepath.EvalSymlinks(p.entry.Program)
	version := filepath.Base(program)
	if err != nil || len(p.external) == 0 || !strings.Contains(version, ".") {
		return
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
		for name := range p.list(site) {
			if pkg, _, _ := strings.Cut(name, "-"); p.external[strings.ToLower(pkg)] {
				p.addPackage(site, name)
			}
		}
	}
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
	p.Files[path] = File{Package: pkg, Version: version, Sum: p.Files[path].Sum + name + strings.Join(parsed.Names, ""), Stamp: p.stat(record)}
}

// recordSum hashes the lines of a RECORD that describe a package's own code,
// which are the same whenever and however the same wheel is installed.
func recordSum(text string) []string {
	lines := slices.DeleteFunc(strings.Fields(text), func(line string) bool {
		return strings.HasPrefix(line, "../") || strings.Contains(line, ".dist-info/") || strings.Contains(line, ".pyc,")
	})
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(lines, "\n")))
	return []string{hex.EncodeToString(sum[:12])}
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
