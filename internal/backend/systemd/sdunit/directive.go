package sdunit

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/godbus/dbus/v5"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// directive is one setting in both its spellings: a line of a unit file, and
// the properties of a transient unit. Some settings have no properties.
type directive struct {
	key, value string
	properties []property
}

// These mirror the manager's D-Bus structures.
type (
	property struct {
		Name  string
		Value dbus.Variant
	}
	listener    struct{ Kind, Address string }
	execCommand struct {
		Path          string
		Argv          []string
		IgnoreFailure bool
	}
	statusSet struct{ Statuses, Signals []int32 }
)

func prop[T any](name string, value T) property { return property{name, dbus.MakeVariant(value)} }

func line(key, value string) directive { return directive{key: key, value: value} }

func typed[T any](key, written string, value T) directive {
	return directive{key, written, []property{prop(key, value)}}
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
	return directive{stem + "Sec", written, []property{prop(stem+"USec", uint64(d.Microseconds()))}}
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
