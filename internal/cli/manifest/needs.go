package manifest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// WithNeeds returns the daemons and all that they need, each once and after its
// own needs.
func (s *Set) WithNeeds(daemons []Daemon) []Daemon {
	ordered, _ := s.order(daemons) // Load has refused every cycle
	return ordered
}

// order sorts needs first. If it meets a cycle, it returns that too, with the
// same daemon at both ends.
func (s *Set) order(daemons []Daemon) (ordered []Daemon, cycle []toolctl.Need) {
	finished := map[toolctl.Need]bool{} // false while its needs are being visited
	var trail []toolctl.Need
	var visit func(*Daemon)
	visit = func(d *Daemon) {
		if done, seen := finished[d.id()]; seen {
			if !done && cycle == nil {
				cycle = append(slices.Clone(trail[slices.Index(trail, d.id()):]), d.id())
			}
			return
		}
		finished[d.id()], trail = false, append(trail, d.id())
		for _, need := range d.Spec.Needs {
			if i, ok := s.byID[need]; ok {
				visit(&s.daemons[i])
			}
		}
		finished[d.id()], trail = true, trail[:len(trail)-1]
		ordered = append(ordered, *d)
	}
	for i := range daemons {
		visit(&daemons[i])
	}
	return ordered, cycle
}

// resolveNeeds gives each need its scope. A user daemon sees only the user's
// daemons, since it must mean the same in every directory.
func (s *Set) resolveNeeds() error {
	var needy []Daemon
	for _, d := range s.daemons {
		for i, need := range d.Spec.Needs {
			target, ok := s.lookup(need.Name, d.Spec.Project)
			if !ok {
				return s.needsError(d, fmt.Sprintf("no daemon is named %q", need.Name), s.fixNeed(d, need.Name))
			}
			d.Spec.Needs[i] = target.id()
		}
		if len(d.Spec.Needs) > 0 {
			needy = append(needy, d)
		}
	}
	_, cycle := s.order(needy)
	if cycle == nil {
		return nil
	}
	names := make([]string, len(cycle))
	for i, id := range cycle {
		names[i] = id.Name
	}
	return s.needsError(s.daemons[s.byID[cycle[0]]], strings.Join(names, " -> ")+" is a cycle", "remove one of these needs")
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
	path := []string{"daemon", d.Spec.Name, "needs"}
	return s.doc(d).errorAt(path, dotted(path)+": "+what, fix)
}
