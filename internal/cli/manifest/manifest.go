// Package manifest finds toolctl.toml files and turns them into Specs.
//
// Every Spec that it returns is valid, has absolute paths and leaves its
// defaults unwritten. Every mistake in a file is an [*Error]. Loading reads
// manifests and nothing that they name.
package manifest

import (
	"fmt"
	"slices"

	"github.com/toolctl-dev/toolctl"
)

// FileName is the name of a project's manifest and of the user's main one.
const FileName = "toolctl.toml"

const app = "toolctl"

// Daemon is one declared daemon.
type Daemon struct {
	Spec toolctl.Spec
	File string // the manifest that declares it
}

func (d Daemon) id() toolctl.Need { return toolctl.Need{Name: d.Spec.Name, Project: d.Spec.Project} }

// key returns the name of its table.
func (d Daemon) key() []string { return []string{"daemon", d.Spec.Name} }

// Options say where to look for the nearest manifest.
type Options struct {
	// Dir is where the walk up starts. Empty selects the current directory.
	Dir string
	// Config names the manifest, relative to Dir. Empty walks up.
	Config string
}

// Set holds the daemons of one project and those of the user.
type Set struct {
	files   []string
	docs    map[string]*document // by file
	daemons []Daemon             // the project's first, and as declared within each file
	byID    map[toolctl.Need]int
	project string // empty without a project manifest
	nearest string // empty stands for all of the user's files
}

// Load reads the nearest manifest and the user's. With none, the Set is empty.
func Load(opts Options) (*Set, error) {
	found, err := find(opts)
	if err != nil {
		return nil, err
	}
	set := &Set{docs: map[string]*document{}, byID: map[toolctl.Need]int{}, project: found.project, nearest: found.nearest}
	if set.files = found.user; found.project != "" {
		set.files = append([]string{found.nearest}, found.user...)
	}
	for i, file := range set.files {
		doc := &document{file: file}
		if i == 0 {
			doc.project = found.project
		}
		if doc.text, err = readText(file); err != nil {
			return nil, err
		}
		if err := set.add(doc); err != nil {
			return nil, err
		}
	}
	if err := set.resolveNeeds(); err != nil {
		return nil, err
	}
	return set, nil
}

func (s *Set) add(doc *document) error {
	daemons, err := doc.daemons()
	if err != nil {
		return err
	}
	s.docs[doc.file] = doc
	for _, d := range daemons {
		if i, taken := s.byID[d.id()]; taken {
			first := s.docs[s.daemons[i].File]
			what := fmt.Sprintf("daemon %q is already declared at %s:%d", d.Spec.Name, first.file, lineAt(first.text, first.offset(d.key())))
			return doc.errorAt(d.key(), what, "rename or remove one of them")
		}
		s.byID[d.id()] = len(s.daemons)
		s.daemons = append(s.daemons, d)
	}
	return nil
}

// Lookup returns the project's daemon of that name, or else the user's.
func (s *Set) Lookup(name string) (Daemon, bool) { return s.lookup(name, s.project) }

func (s *Set) lookup(name, project string) (Daemon, bool) {
	for _, scope := range []string{project, ""} {
		if i, ok := s.byID[toolctl.Need{Name: name, Project: scope}]; ok {
			return s.daemons[i], true
		}
	}
	return Daemon{}, false
}

// Nearest returns the daemons that a command without names means, in the order
// declared: those of the manifest that was named or found, or else the user's.
func (s *Set) Nearest() []Daemon {
	return slices.DeleteFunc(slices.Clone(s.daemons), func(d Daemon) bool { return s.nearest != "" && d.File != s.nearest })
}

// All returns every daemon that Lookup finds: the project's, then those of the
// user that they do not hide.
func (s *Set) All() []Daemon {
	return slices.DeleteFunc(slices.Clone(s.daemons), func(d Daemon) bool {
		visible, _ := s.Lookup(d.Spec.Name)
		return visible.id() != d.id()
	})
}

// Files returns the manifests that were read, the project's first.
func (s *Set) Files() []string { return s.files }
