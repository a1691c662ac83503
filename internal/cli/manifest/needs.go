package manifest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/graph"
)

// WithNeeds returns the daemons and all that they need, each once and after its
// own needs.
func (s *Set) WithNeeds(roots []Daemon) (ordered []Daemon) {
	// A root may be a stored Spec that the manifests lack, or declare differently.
	all := append(slices.Clone(s.daemons), roots...)
	indexes := make([]int, len(roots))
	for i := range roots {
		indexes[i] = len(s.daemons) + i
	}
	needs := graph.New(len(all), func(i int) (toolctl.Need, []toolctl.Need) { return all[i].id(), all[i].Spec.Needs })
	for _, i := range needs.Order(indexes...) {
		ordered = append(ordered, all[i])
	}
	return ordered
}

// link gives each name in a group or in needs its scope, refuses a cycle, and
// replaces each group in needs with its members.
func (s *Set) link() (err *Error) {
	type node struct {
		id    toolctl.Need
		needs []toolctl.Need
		file  string
		key   []string
	}
	var nodes []node
	for _, d := range s.daemons {
		var names []string
		for _, need := range d.Spec.Needs {
			names = append(names, need.Name)
		}
		n := node{id: d.id(), file: d.File, key: append(d.key(), "needs")}
		if n.needs, err = s.resolveAll(names, n.id, n.file, n.key); err != nil {
			return err
		}
		nodes = append(nodes, n)
	}
	for i, g := range s.groups {
		if s.groups[i].ids, err = s.resolveAll(g.names, g.id, g.file, g.key()); err != nil {
			return err
		}
		nodes = append(nodes, node{g.id, s.groups[i].ids, g.file, g.key()})
	}

	if cycle := graph.New(len(nodes), func(i int) (toolctl.Need, []toolctl.Need) { return nodes[i].id, nodes[i].needs }).Cycle; cycle != nil {
		var names []string
		for _, i := range cycle {
			names = append(names, nodes[i].id.Name)
		}
		first := nodes[cycle[0]]
		return s.errorAt(first.file, first.key, strings.Join(names, " -> ")+" is a cycle", "remove one of these names from its list")
	}
	for i := range s.daemons {
		s.daemons[i].Spec.Needs = nil
		for _, need := range s.members(nodes[i].needs...) {
			s.daemons[i].Spec.Needs = append(s.daemons[i].Spec.Needs, need.id())
		}
	}
	return nil
}

// resolveAll resolves the names that are listed at a key. The user's manifests
// see only the user's names, since they must mean the same in every directory.
func (s *Set) resolveAll(names []string, from toolctl.Need, file string, key []string) (ids []toolctl.Need, err *Error) {
	for _, name := range names {
		id, ok := s.resolve(name, from.Project)
		if !ok {
			return nil, s.errorAt(file, key, fmt.Sprintf("no daemon, task or group is named %q", name), s.fixName(name, from))
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func (s *Set) fixName(name string, from toolctl.Need) string {
	if _, ok := s.resolve(name, s.project); ok {
		return "a user daemon cannot need a project's, so declare it in " + UserDir()
	}
	var names []string
	for id := range s.names {
		if id != from && (id.Project == "" || from.Project != "") {
			names = append(names, id.Name)
		}
	}
	slices.Sort(names)
	if near := Suggest(name, names); near != "" {
		return didYouMean(near)
	}
	if len(s.broken) > 0 {
		return "if " + s.broken[0].File + " declares it, fix that file first: " + s.broken[0].Error()
	}
	return "declare it, or remove it from the list"
}

func (s *Set) errorAt(file string, key []string, what, fix string) *Error {
	return s.docs[file].errorAt(key, dotted(key...)+": "+what, fix)
}
