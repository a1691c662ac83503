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
	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
)

// FileName is the name of a project's manifest and of the user's main one.
const FileName = "toolctl.toml"

const app = "toolctl"

// Daemon is one declared daemon or task.
type Daemon struct {
	Spec toolctl.Spec
	File string // the manifest that declares it
}

func (d Daemon) id() toolctl.Need { return toolctl.Need{Name: d.Spec.Name, Project: d.Spec.Project} }

// key returns the name of its table.
func (d Daemon) key() []string {
	if d.Spec.Task != nil {
		return []string{"task", d.Spec.Name}
	}
	return []string{"daemon", d.Spec.Name}
}

// Options say where to look for the nearest manifest.
type Options struct {
	// Dir is where the walk up starts. Empty selects the current directory.
	Dir string
	// Config names the manifest, relative to Dir. Empty walks up.
	Config string
}

// Set holds the daemons, tasks and groups of one project and those of the user.
type Set struct {
	files   []string
	docs    map[string]*document // by file
	broken  []*Error             // of the user's files that are left out
	daemons []Daemon             // the project's first, and as declared within each file
	groups  []group
	names   map[toolctl.Need]place
	project string // empty without a project manifest
	nearest string // empty stands for all of the user's files
}

// place says where a name is declared, and its index in a Set's daemons or groups.
type place struct {
	file    string
	key     []string
	isGroup bool
	index   int
}

// Load reads the nearest manifest and the user's. With none, the Set is empty.
//
// A mistake in the nearest manifest is an error. Any other file with a mistake
// is left out and reported by [Set.Broken], unless that leaves no file.
func Load(opts Options) (*Set, error) {
	found, err := find(opts)
	if err != nil {
		return nil, err
	}
	var docs []*document
	if found.project != "" {
		docs = append(docs, &document{file: found.nearest, project: found.project})
	}
	for _, file := range found.user {
		docs = append(docs, &document{file: file})
	}
	for _, doc := range docs {
		if doc.text, err = textfile.Read(doc.file); err != nil {
			doc.err = fileError(doc.file, err)
		} else {
			doc.read()
		}
	}
	return join(docs, found.project, found.nearest)
}

// join makes a Set of the documents that have no mistake. Leaving one out can
// break another that needs it, so it repeats until the rest agree.
func join(docs []*document, project, nearest string) (*Set, error) {
	for {
		s := &Set{docs: map[string]*document{}, names: map[toolctl.Need]place{}, project: project, nearest: nearest}
		for _, doc := range docs {
			s.files, s.docs[doc.file] = append(s.files, doc.file), doc
			if doc.err != nil && doc.file == nearest {
				return nil, doc.err
			} else if doc.err != nil {
				s.broken = append(s.broken, doc.err)
			}
		}
		if len(docs) > 0 && len(s.broken) == len(docs) {
			return nil, s.broken[0]
		}
		if s.addAll(docs) {
			return s, nil
		}
	}
}

// addAll reports false once it has found a mistake and recorded it in a document.
func (s *Set) addAll(docs []*document) bool {
	for _, doc := range docs {
		if doc.err != nil {
			continue
		}
		for _, d := range doc.daemons {
			if !s.declare(d.id(), place{doc.file, d.key(), false, len(s.daemons)}) {
				return false
			}
			s.daemons = append(s.daemons, d)
		}
		for _, g := range doc.groups {
			if !s.declare(g.id, place{doc.file, g.key(), true, len(s.groups)}) {
				return false
			}
			s.groups = append(s.groups, g)
		}
	}
	err := s.link()
	if err != nil {
		s.docs[err.File].err = err
	}
	return err == nil
}

// declare takes a name. If two files have it, neither is used, since nothing says
// which is meant, unless one of them is the nearest.
func (s *Set) declare(id toolctl.Need, at place) bool {
	first, taken := s.names[id]
	if !taken {
		s.names[id] = at
		return true
	}
	firstDoc, doc := s.docs[first.file], s.docs[at.file]
	what := fmt.Sprintf("%s %q is already declared at %s:%d", first.key[0], id.Name, first.file, lineAt(firstDoc.text, firstDoc.offset(first.key)))
	err := doc.errorAt(at.key, what, "rename or remove one of them")
	for _, d := range []*document{firstDoc, doc} {
		if d.file != s.nearest || firstDoc == doc {
			d.err = err
		}
	}
	return false
}

// Broken returns the mistake in the first of the user's files that was left out,
// or nil.
func (s *Set) Broken() error {
	if len(s.broken) == 0 {
		return nil
	}
	return s.broken[0]
}

// Lookup returns the project's daemon or task of that name, or else the user's.
func (s *Set) Lookup(name string) (Daemon, bool) { return s.lookup(name, s.project) }

// ByID returns the daemon or task that a need names.
func (s *Set) ByID(id toolctl.Need) (Daemon, bool) {
	d, ok := s.lookup(id.Name, id.Project)
	return d, ok && d.Spec.Project == id.Project
}

func (s *Set) lookup(name, project string) (Daemon, bool) {
	if id, ok := s.resolve(name, project); ok && !s.names[id].isGroup {
		return s.daemons[s.names[id].index], true
	}
	return Daemon{}, false
}

// resolve finds a name in a project, or else among the user's.
func (s *Set) resolve(name, project string) (toolctl.Need, bool) {
	id := toolctl.Need{Name: name, Project: project}
	if _, ok := s.names[id]; !ok {
		id.Project = ""
	}
	_, ok := s.names[id]
	return id, ok
}

// Nearest returns all daemons and tasks of the manifest that was named or found,
// or else the user's, in the order declared.
func (s *Set) Nearest() []Daemon {
	return slices.DeleteFunc(slices.Clone(s.daemons), func(d Daemon) bool { return !s.isNearest(d.File) })
}

func (s *Set) isNearest(file string) bool { return s.nearest == "" || file == s.nearest }

// Default returns what a command without names means: the nearest manifest's
// group "default", or else its daemons and scheduled tasks.
func (s *Set) Default() []Daemon {
	id := toolctl.Need{Name: defaultGroup, Project: s.project}
	if place := s.names[id]; place.isGroup && s.isNearest(place.file) {
		return s.members(id)
	}
	return slices.DeleteFunc(s.Nearest(), func(d Daemon) bool { return d.Spec.Task != nil && !d.Spec.Scheduled() })
}

// All returns every daemon and task that Lookup finds: the project's, then those
// of the user that they do not hide.
func (s *Set) All() []Daemon {
	return slices.DeleteFunc(slices.Clone(s.daemons), func(d Daemon) bool {
		visible, _ := s.resolve(d.Spec.Name, s.project)
		return visible != d.id()
	})
}

// Files returns the manifests that were found, the project's first.
func (s *Set) Files() []string { return s.files }
