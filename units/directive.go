package units

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"

	sd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/coreos/go-systemd/v22/unit"
	"github.com/godbus/dbus/v5"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// directive is one setting in both its spellings: a line of a unit file, and
// the properties of a transient unit. Some settings have no properties.
type directive struct {
	unit.UnitOption
	properties []sd.Property
	comment    string
}

// definition is a unit, ready to become a file or a transient unit.
type definition struct {
	name       string
	directives []directive
}

func sectionNames() []string { return []string{"Unit", "Service", "Socket", "Timer", "Install"} }

func (d *definition) add(section string, directives ...directive) {
	for _, directive := range directives {
		directive.Section = section
		d.directives = append(d.directives, directive)
	}
}

func (d *definition) require(name string) {
	d.add("Unit", line("Requires", name, sd.PropRequires(name)), line("After", name, sd.PropAfter(name)))
}

// passThrough adds the Spec's own directives. They come last, so that they win.
func (d *definition) passThrough(spec toolctl.Spec, sections ...string) {
	for _, section := range sections {
		for _, key := range slices.Sorted(maps.Keys(spec.Systemd[section])) {
			for _, value := range spec.Systemd[section][key] {
				d.add(section, line(key, value))
			}
		}
	}
}

func (d *definition) file() File {
	header := marker
	if strings.HasSuffix(d.name, ".service") {
		header += "\n" + environmentAdvice
	}
	var options []*unit.UnitOption
	for _, directive := range d.directives {
		if directive.comment != "" {
			directive.Name = "# " + directive.comment + "\n" + directive.Name
		}
		options = append(options, &directive.UnitOption)
	}
	content, _ := io.ReadAll(unit.Serialize(options)) // it reads from memory
	return File{d.name, append([]byte(header+"\n\n"), content...)}
}

// These mirror the manager's D-Bus structures.
type (
	listener    struct{ Kind, Address string }
	execCommand struct {
		Path          string
		Argv          []string
		IgnoreFailure bool
	}
	statusSet struct{ Statuses, Signals []int32 }
)

func prop[T any](name string, value T) sd.Property {
	return sd.Property{Name: name, Value: dbus.MakeVariant(value)}
}

func line(key, value string, properties ...sd.Property) directive {
	return directive{UnitOption: unit.UnitOption{Name: key, Value: value}, properties: properties}
}

func typed[T any](key, written string, value T) directive {
	return line(key, written, prop(key, value))
}

// word is for values that need no escaping.
func word(key, value string) directive { return typed(key, value, value) }

func duration(stem string, d time.Duration) directive {
	written := fmt.Sprintf("%dus", d.Microseconds())
	switch {
	case d == 0:
		written = "0"
	case d%time.Second == 0:
		written = fmt.Sprintf("%ds", d/time.Second)
	case d%time.Millisecond == 0:
		written = fmt.Sprintf("%dms", d.Milliseconds())
	}
	return line(stem+"Sec", written, prop(stem+"USec", uint64(d.Microseconds())))
}

func statuses(key string, codes ...int32) directive {
	return typed(key, strings.Trim(fmt.Sprint(codes), "[]"), statusSet{Statuses: codes})
}

// describe keeps a description on one line: the directive knows no escapes,
// and a final backslash would swallow the next line.
func describe(description string) directive {
	shown := strings.Map(func(r rune) rune {
		if isNoncharacter(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text.Printable(description))
	shown = strings.TrimRight(shown, `\ `)
	return typed("Description", escapeSpecifiers(shown), shown)
}

func environment(env map[string]string) (out []directive) {
	for _, name := range slices.Sorted(maps.Keys(env)) {
		assignment := name + "=" + env[name]
		out = append(out, typed("Environment", quote(assignment), []string{assignment}))
	}
	return out
}

func command(key string, argv []string) directive {
	// systemd refuses these in a program's path, or has no escape for them there.
	if strings.ContainsAny(argv[0], `"'\$`) || strings.ContainsFunc(argv[0], unicode.IsControl) {
		argv = append([]string{"/bin/sh", "-c", `exec "$0" "$@"`}, argv...)
	}
	var words, quoted []string
	for _, arg := range argv {
		arg = strings.ReplaceAll(arg, "$", "$$") // variables are expanded in transient units too
		words, quoted = append(words, arg), append(quoted, quote(arg))
	}
	return typed(key, strings.Join(quoted, " "), []execCommand{{Path: argv[0], Argv: words}})
}

// shell runs a script with /bin/sh. The prefix holds systemd's "-", which ignores
// a failure, and "+", which exempts it from the unit's sandbox. The property lacks
// "+": systemd 252 loses the Ex properties of a transient unit at a reload.
func shell(key, prefix, script string) directive {
	d := command(key, []string{"/bin/sh", "-c", script})
	// A transient unit would lose some characters (see misquoted) unless every
	// start paid for a drop-in, so there the shell decodes them.
	encoded := strings.NewReplacer("$", `\044`, ";", `\073`).Replace(script)
	exec := execCommand{"/bin/sh", []string{"/bin/sh", "-c", "eval \"`printf '" + encoded + "'`\""}, strings.Contains(prefix, "-")}
	return line(key, prefix+d.Value, prop(key, []execCommand{exec}))
}

func escapeSpecifiers(s string) string { return strings.ReplaceAll(s, "%", "%%") }

// quote writes s as one word of a command line or of Environment=.
func quote(s string) string {
	if s != "" && onlyAlnumOr(s, "_-./:=,+@") {
		return s
	}
	var b strings.Builder
	b.WriteByte('"')
	for _, r := range escapeSpecifiers(s) {
		switch {
		case r == '"' || r == '\\':
			b.WriteString(`\` + string(r))
		case r < ' ' || r == 0x7f:
			fmt.Fprintf(&b, `\x%02x`, r)
		case !unicode.IsPrint(r):
			fmt.Fprintf(&b, `\U%08x`, r)
		default:
			b.WriteRune(r)
		}
	}
	b.WriteByte('"')
	return b.String()
}
