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
	for _, i := range graphOf(all).Order(indexes...) {
		ordered = append(ordered, all[i])
	}
	return ordered
}

func graphOf(all []Daemon) graph.Graph {
	return graph.New(len(all), func(i int) (toolctl.Need, []toolctl.Need) { return all[i].id(), all[i].Spec.Needs })
}

// resolveNeeds gives each need its scope. A user daemon sees only the user's
// daemons, since it must mean the same in every directory.
func (s *Set) resolveNeeds() error {
	for _, d := range s.daemons {
		for i, need := range d.Spec.Needs {
			target, ok := s.lookup(need.Name, d.Spec.Project)
			if !ok {
				return s.needsError(d, fmt.Sprintf("no daemon is named %q", need.Name), s.fixNeed(d, need.Name))
			}
			d.Spec.Needs[i] = target.id()
		}
	}
	var names []string
	cycle := graphOf(s.daemons).Cycle
	for _, i := range cycle {
		names = append(names, s.daemons[i].Spec.Name)
	}
	if cycle != nil {
		return s.needsError(s.daemons[cycle[0]], strings.Join(names, " -> ")+" is a cycle", "remove one of these needs")
	}
	return nil
}

func (s *Set) fixNeed(d Daemon, name string) string {
	if _, ok := s.Lookup(name); ok {
		return "a user daemon cannot need a project's, so declare it in " + UserDir()
	}
	var names []string
	for _, other := range s.daemons {
		if other.id() != d.id() && (other.Spec.Project == "" || d.Spec.Project != "") {
			names = append(names, other.Spec.Name)
		}
	}
	if near := Suggest(name, names); near != "" {
		return didYouMean(near)
	}
	return "declare it, or remove it from the list"
}

func (s *Set) needsError(d Daemon, what, fix string) error {
	path := append(d.key(), "needs")
	return s.docs[d.File].errorAt(path, dotted(path...)+": "+what, fix)
}
