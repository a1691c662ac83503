package manifest

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Warnings returns the likely mistakes in d's table that do not keep it from
// running, each with its file and line.
func (s *Set) Warnings(d Daemon) (warnings []string) {
	place, ok := s.names[d.id()]
	if !ok || place.isGroup {
		return nil
	}
	d = s.daemons[place.index]
	found := slices.Clone(s.docs[d.File].warnings[d.Spec.Name])
	for _, w := range append(found, s.portWarnings(d)...) {
		warnings = append(warnings, w.Error())
	}
	return warnings
}

// warn records a likely mistake in a daemon's or task's table.
func (v value) warn(what, fix string) {
	if v.doc.warnings == nil {
		v.doc.warnings = map[string][]*Error{}
	}
	owner := v.key[min(1, len(v.key)-1)]
	v.doc.warnings[owner] = append(v.doc.warnings[owner], v.doc.errorAt(v.key, dotted(v.key...)+": "+what, fix))
}

// portWarnings finds each {NAME.port} that names a daemon and is not expanded.
func (s *Set) portWarnings(d Daemon) (warnings []*Error) {
	spec := d.Spec
	texts := map[string][]string{
		"command": spec.Command, "ready": spec.Ready.Command, "health": spec.Health.Probe.Command,
		"env": slices.Sorted(maps.Values(spec.Env)), "exports": slices.Sorted(maps.Values(spec.Exports)),
	}
	for _, key := range slices.Sorted(maps.Keys(texts)) {
		text := strings.Join(texts[key], " ")
		if !strings.Contains(text, ".port}") {
			continue
		}
		for _, placeholder := range slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(`\{[\w-]+\.port\}`).FindAllString(text, -1)))) {
			name := strings.TrimSuffix(placeholder[1:], ".port}")
			other, isDaemon := s.lookup(name, spec.Project)
			var fix string
			switch {
			case !isDaemon || other.Spec.Task != nil:
				continue
			case other.id() == d.id():
				fix = "write {port} for its own port"
			case !slices.Contains(spec.Needs, other.id()):
				fix = fmt.Sprintf("add %q to needs", name)
			case !hasPort(other.Spec):
				fix = fmt.Sprintf(`%s has no port, so give it one, such as port = "auto"`, name)
			default:
				continue
			}
			warnings = append(warnings, s.errorAt(d.File, append(d.key(), key), placeholder+" is not expanded", fix))
		}
	}
	return warnings
}

// hasPort reports whether {NAME.port} has a value for a daemon.
func hasPort(spec toolctl.Spec) bool {
	need := instance.Dir("").AsNeed(spec, func() instance.Needs { return nil })
	return need.Picked || need.Port != 0
}
