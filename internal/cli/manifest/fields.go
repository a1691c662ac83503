package manifest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// key is one row of the table in keys.go.
type key struct {
	name string // dotted for a key inside a table
	of   scope
	field
	example string // a TOML value, for messages and the schema
	def     string // the default, in Markdown
	help    string // in Markdown
}

// scope says which tables of a manifest may have a key.
type scope int

const (
	daemons scope = 1 << iota
	tasks
	both = daemons | tasks
)

// field says which values a key takes, and stores one in a Spec.
type field struct {
	form  string   // the name of a form, if it takes one
	words []string // the fixed words that it takes
	store func(value)
}

// set is a field that takes one form of value.
func set[T any](to *T, f form[T]) field {
	return field{form: f.name, store: func(v value) { *to = f.read(v) }}
}

// oneOf is a field that takes one of a few words.
func oneOf[T ~string](to *T, allowed ...T) field {
	var words []string
	for _, word := range allowed {
		words = append(words, string(word))
	}
	return field{words: words, store: func(v value) { *to = T(v.choice(words)) }}
}

// table is a field that only holds other keys.
var table = field{store: func(v value) { v.entries() }}

func ready(to *toolctl.Probe) field {
	word := oneOf(&to.Kind, toolctl.ProbeNotify, toolctl.ProbePort, toolctl.ProbeStarted)
	return field{words: word.words, store: func(v value) {
		switch text, _ := v.raw.(string); {
		case strings.HasPrefix(text, "/") || strings.HasPrefix(text, "http"):
			v.fail(fmt.Sprintf("%q is not known", text), `write an HTTP probe like ready = { http = "/health" }`)
		case !v.isTable():
			word.store(v)
		case to.Kind == "":
			v.fail("names no probe", "add http, socket, log or command")
		}
	}}
}

func health(to *toolctl.Health) field {
	return field{store: func(v value) {
		if v.entries(); to.Probe.Kind == "" {
			v.fail("names no probe", "add http, socket, command or port = true")
		}
	}}
}

// probe is a field whose name is a kind of probe.
func probe[T string | []string | bool](to *toolctl.Probe, f form[T]) field {
	return field{form: f.name, store: func(v value) {
		switch target := any(f.read(v)).(type) {
		case string:
			to.Target = target
		case []string:
			to.Command = target
		case bool:
			if !target {
				return
			}
		}
		if to.Kind != "" {
			v.fail("is a second probe beside "+string(to.Kind), "keep one of them")
		}
		to.Kind = toolctl.ProbeKind(v.name())
	}}
}

func staleKey(to *toolctl.Key) field {
	words := []string{"closure", "entry"}
	return field{words: words, store: func(v value) {
		switch text, isText := v.raw.(string); {
		case isText && Suggest(text, words) == "":
			v.fail(fmt.Sprintf("%q is not known", text), fmt.Sprintf(`use "closure", "entry" or { value = %q }`, text))
		case !v.isTable():
			to.Entry = v.choice(words) == "entry"
		case to.Value == "":
			v.fail("has no value", `write it like key = { value = "v1" }`)
		}
	}}
}

// section is a field whose name is a section of a systemd unit.
func section(s *toolctl.Spec) field {
	return field{form: asSection.name, store: func(v value) {
		if s.Systemd == nil {
			s.Systemd = map[string]map[string][]string{}
		}
		s.Systemd[v.name()] = asSection.read(v)
	}}
}

// namesIn returns the names of the keys directly below a prefix such as "log.".
func namesIn(keys []key, prefix string) (names []string) {
	for _, k := range keys {
		if name, ok := strings.CutPrefix(k.name, prefix); ok && !strings.Contains(name, ".") {
			names = append(names, name)
		}
	}
	return names
}

// storeKeys stores each entry of a table, the keys inside an entry first.
func (v value) storeKeys(keys []key, prefix string) {
	for name, entry := range v.entries() {
		i := slices.IndexFunc(keys, func(k key) bool { return k.name == prefix+name })
		if i < 0 || strings.Contains(name, ".") {
			entry.unknown(keys, prefix)
			return
		}
		if entry.example = keys[i].example; entry.isTable() && namesIn(keys, prefix+name+".") != nil {
			entry.storeKeys(keys, prefix+name+".")
		}
		keys[i].store(entry)
	}
}
