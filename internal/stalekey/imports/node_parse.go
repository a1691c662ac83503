package imports

import (
	"slices"
	"strings"
)

// nodeImports returns the specifiers that a JavaScript or TypeScript file
// imports or requires.
func nodeImports(text string) []string {
	var names []string
	t, require := nodeTokens(text), "require"
	for i := range t {
		isMember := t.is(i-1, ".") && !t.is(i-2, ".")
		switch {
		case isMember || t.is(i-1, "function"):
		case t.is(i+1, "=", "createRequire", "("):
			require = t[i].text
		case t.is(i, require, "(") || t.is(i, "require", "(") || t.is(i, "import", "("):
			names = append(names, callTarget(t, i+2))
		case t.is(i, "import") || t.is(i, "export"):
			if name, ok := declaredImport(t, i); ok {
				names = append(names, name)
			}
		case t.is(i, "new", "Worker", "("):
			names = append(names, callTarget(t, i+3))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// callTarget returns the specifier that a call's first argument spells, also
// relative to __dirname or import.meta.url.
func callTarget(t tokens, i int) string {
	for _, prefix := range [][]string{
		{"__dirname", "+"}, {"path", ".", "join", "(", "__dirname", ","}, {"path", ".", "resolve", "(", "__dirname", ","}, {"new", "URL", "("},
	} {
		if !t.is(i, prefix...) {
			continue
		}
		name := "."
		for i += len(prefix); t.argument(i) != dynamic; i += 2 {
			if name += "/" + t[i].text; t.is(i+1, ")") || t.is(i+2, "import") {
				return name
			}
		}
		return dynamic
	}
	if t.is(i, "__filename") {
		return ""
	}
	return t.argument(i)
}

// declaredImport reads `import "x"`, `import ... from "x"` or `export ... from "x"`.
func declaredImport(t tokens, i int) (string, bool) {
	if name, ok := t.literal(i + 1); ok {
		return name, t.is(i, "import")
	}
	if t.is(i+1, "type") && !t.is(i+2, "from") && !t.is(i+2, ",") {
		return "", false // TypeScript erases it
	}
	for i++; i < len(t) && !t.is(i, "import") && !t.is(i, "export"); i++ {
		if name, ok := t.literal(i + 1); ok && t.is(i, "from") {
			return name, true
		}
		if text := t[i].text; !t[i].literal && len(text) == 1 && strings.Contains(";(=.:", text) {
			break
		}
	}
	return "", false
}

// nodeTokens splits a file, and drops its comments and regular expressions.
func nodeTokens(text string) tokens {
	var t tokens
	var braces []bool // for each open one, whether it is a template's "${"
	i := 0
	if strings.HasPrefix(text, "#!") {
		i = until(text, 0, "\n")
	}
	for i < len(text) {
		c := text[i]
		endsExpression := c == '}' && len(braces) > 0 && braces[len(braces)-1]
		if c == '{' {
			braces = append(braces, false)
		} else if c == '}' && len(braces) > 0 {
			braces = braces[:len(braces)-1]
		}
		switch {
		case c <= ' ':
			i++
		case strings.HasPrefix(text[i:], "\ufeff"):
			i += len("\ufeff")
		case strings.HasPrefix(text[i:], "//"):
			i = until(text, i, "\n")
		case strings.HasPrefix(text[i:], "/*"):
			i = until(text, i+2, "*/") + 2
		case c == '/' && startsRegexp(t):
			t, i = append(t, computed), regexpEnd(text, i+1)
		case c == '"' || c == '\'':
			var contents string
			contents, i = quoted(text, i+1, text[i:i+1], false)
			t = append(t, token{contents, true})
		case c == '`' || endsExpression:
			end, open := templateEnd(text, i+1)
			if open {
				t, braces = append(t, computed, token{text: "{"}), append(braces, true)
			} else if endsExpression {
				t = append(t, computed)
			} else {
				t = append(t, token{strings.TrimSuffix(text[i+1:end], "`"), true})
			}
			i = end
		case isWordByte(c) || c == '$':
			end := wordEnd(text, i)
			t, i = append(t, token{text: text[i:end]}), end
		default:
			t, i = append(t, token{text: text[i : i+1]}), i+1
		}
	}
	return t
}

// startsRegexp reports whether a slash after these tokens cannot be a division.
func startsRegexp(t tokens) bool {
	if len(t) == 0 {
		return true
	}
	last := t[len(t)-1]
	return !last.literal && (len(last.text) == 1 && strings.Contains("(,=:[!&|?{};+-*%>~^", last.text) ||
		slices.Contains([]string{"return", "typeof", "case", "in", "of", "else", "yield", "await"}, last.text))
}

func regexpEnd(text string, i int) int {
	for inClass := false; i < len(text) && text[i] != '\n'; i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case c == '[' || c == ']':
			inClass = c == '['
		case c == '/' && !inClass:
			return i + 1
		}
	}
	return i
}

// templateEnd returns the position after a template's closing quote, or after
// the "${" that opens an expression in it.
func templateEnd(text string, i int) (end int, open bool) {
	for ; i < len(text); i++ {
		switch {
		case text[i] == '\\':
			i++
		case text[i] == '`':
			return i + 1, false
		case strings.HasPrefix(text[i:], "${"):
			return i + 2, true
		}
	}
	return len(text), false
}
