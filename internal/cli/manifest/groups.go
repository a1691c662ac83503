package manifest

import "github.com/toolctl-dev/toolctl"

// defaultGroup is what a command without names means.
const defaultGroup = "default"

// group is one entry of a [group] table.
type group struct {
	id    toolctl.Need
	file  string
	names []string       // as written
	ids   []toolctl.Need // what the names refer to, groups included
}

func (g group) key() []string { return []string{"group", g.id.Name} }

func (v value) group() group {
	if v.isTable() {
		v.fail("is a table, not a list of names", "write "+dotted(v.name())+` = ["db", "api"] under [group]`)
	}
	v.example = `["db", "api"]`
	g := group{id: toolctl.Need{Name: v.name(), Project: v.doc.project}, file: v.doc.file, names: v.texts()}
	if v.check(checkName(v.name())); len(g.names) == 0 {
		v.fail("is empty", "name its daemons and tasks, or remove it")
	}
	return g
}

// Group returns the daemons and tasks of the project's group of that name, or
// else of the user's: each once, in the order listed, with groups flattened.
func (s *Set) Group(name string) ([]Daemon, bool) {
	id, ok := s.resolve(name, s.project)
	if !ok || !s.names[id].isGroup {
		return nil, false
	}
	return s.members(id), true
}

// Groups returns the names that Group finds.
func (s *Set) Groups() (names []string) {
	for _, g := range s.groups {
		if id, _ := s.resolve(g.id.Name, s.project); id == g.id {
			names = append(names, g.id.Name)
		}
	}
	return names
}

// members returns the daemons and tasks that the ids stand for.
func (s *Set) members(ids ...toolctl.Need) (all []Daemon) {
	seen := map[toolctl.Need]bool{}
	var visit func([]toolctl.Need)
	visit = func(ids []toolctl.Need) {
		for _, id := range ids {
			if seen[id] {
				continue
			}
			seen[id] = true
			if place := s.names[id]; place.isGroup {
				visit(s.groups[place.index].ids)
			} else {
				all = append(all, s.daemons[place.index])
			}
		}
	}
	visit(ids)
	return all
}
