package envfile

import (
	"cmp"
	"fmt"
	"strings"
)

const (
	// maxExpanded bounds the bytes that references add to all values together.
	// Twenty lines that each double the last would otherwise fill the memory.
	maxExpanded = 1 << 20
	maxNesting  = 16
)

// Expand returns the files' variables, with ${NAME}, ${NAME:-default} and
// ${NAME-default} expanded. NAME is looked up in above, then in the earlier
// assignments, then in below. Any other use of "$" stays as written, and gives
// a warning if it looks like a reference.
func (f Files) Expand(below, above map[string]string) (vars map[string]string, warnings []string, err error) {
	vars = map[string]string{}
	e := expander{layers: []map[string]string{above, vars, below}}
	for _, a := range f {
		e.warning = ""
		value := e.expand(a.template, 0)
		if e.added > maxExpanded {
			return nil, nil, fmt.Errorf("%s:%d: the references up to %s expand to more than 1 MiB; look for values that repeat each other", a.file, a.line, a.name)
		}
		if a.backticks {
			e.warn(`starts with a backtick, which is kept as part of the value; use 'single quotes' to quote it`)
		}
		if _, replaced := above[a.name]; e.warning != "" && !replaced {
			warnings = append(warnings, fmt.Sprintf("%s:%d: %s %s", a.file, a.line, a.name, e.warning))
		}
		vars[a.name] = value
	}
	return vars, warnings, nil
}

type expander struct {
	layers  []map[string]string
	added   int
	warning string // the first of the current assignment
}

func (e *expander) warn(warning string) { e.warning = cmp.Or(e.warning, warning) }

func (e *expander) expand(template string, depth int) string {
	const keep = `, or put the value in 'single quotes' to keep it`
	var out strings.Builder
	for e.added <= maxExpanded {
		before, after, found := strings.Cut(template, "$")
		out.WriteString(strings.ReplaceAll(before, plainDollar, "$"))
		if !found {
			break
		}
		value := "$"
		switch template = after; {
		case strings.HasPrefix(after, "{"):
			end := closingBrace(after)
			value, template = e.reference(after[:end], depth), after[end:]
		case strings.HasPrefix(after, "("):
			e.warn("contains $(...), which is not run; run it in a string command" + keep)
		case nameLength(after) > 0:
			e.warn("contains a $NAME without braces, which is not expanded; write ${NAME}" + keep)
		}
		out.WriteString(value)
	}
	return out.String()
}

// reference expands the "{...}" that follows a "$".
func (e *expander) reference(braced string, depth int) string {
	inner, closed := strings.CutSuffix(braced[1:], "}")
	name := inner[:nameLength(inner)]
	if _, known := e.lookup(inner); known {
		name = inner // such as discovery.type
	}
	value, known := e.lookup(name)
	operator := inner[len(name):]
	fallback, hasFallback := strings.CutPrefix(strings.TrimPrefix(operator, ":"), "-")
	switch {
	case !closed || name == "" || operator != "" && !hasFallback || depth >= maxNesting:
		e.warn("contains a ${...} that is not expanded; write ${NAME} or ${NAME:-default}, or put the value in 'single quotes'")
	case hasFallback && (!known || value == "" && operator[0] == ':'):
		return e.expand(fallback, depth+1)
	case known:
		e.added += len(value)
		return value
	default:
		e.warn("refers to ${" + name + "}, which is not set, so it stays as written; set it on an earlier line or in env, or name it in pass_env")
	}
	return "$" + strings.ReplaceAll(braced, plainDollar, "$")
}

func (e *expander) lookup(name string) (string, bool) {
	for _, layer := range e.layers {
		if value, ok := layer[name]; ok {
			return value, true
		}
	}
	return "", false
}

// closingBrace returns the length of the "{...}" that text starts with, or of
// the whole text if the brace is not closed.
func closingBrace(text string) int {
	open := 0
	for i := range len(text) {
		switch text[i] {
		case '{':
			open++
		case '}':
			if open--; open == 0 {
				return i + 1
			}
		}
	}
	return len(text)
}
