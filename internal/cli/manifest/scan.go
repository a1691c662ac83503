package manifest

import (
	"iter"
	"strconv"
	"strings"
)

// The TOML library does not expose positions and sets no limit on nesting. This
// file reads just enough of the syntax to supply both. It accepts any text; the
// library validates it.

const punctuation = "[]{}=,.\n"

// tokens yields each comment, string, bare word and punctuation mark, with its
// offset.
func tokens(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for at := 0; at < len(text); {
			rest, n := text[at:], 1
			switch rest[0] {
			case ' ', '\t':
				at++
				continue
			case '[', ']', '{', '}', '=', ',', '.', '\n':
			case '#':
				n = lengthBefore(rest, "\n")
			case '"', '\'':
				n = stringLength(rest)
			default:
				n = lengthBefore(rest, punctuation+" \t#\"'")
			}
			if !yield(at, rest[:n]) {
				return
			}
			at += n
		}
	}
}

func lengthBefore(text, stops string) int {
	if n := strings.IndexAny(text, stops); n >= 0 {
		return n
	}
	return len(text)
}

// stringLength measures the string that text starts with, quotes included.
func stringLength(text string) int {
	quote := text[:1]
	if len(text) >= 3 && text[1] == text[0] && text[2] == text[0] {
		quote = text[:3]
	}
	for i := len(quote); i < len(text); i++ {
		switch {
		case text[i] == '\\' && quote[0] == '"':
			i++
		case text[i] == '\n' && len(quote) == 1:
			return i
		case text[i] == quote[0] && len(quote) == 1:
			return i + 1
		case text[i] == quote[0] && strings.HasPrefix(text[i:], quote):
			// Quotes just before the closing three belong to the string.
			return len(text) - len(strings.TrimLeft(text[i:], quote))
		}
	}
	return len(text)
}

// A mark is a place where a key is named or a value opens.
type mark struct {
	offset int
	path   []string // valid until the next mark
	depth  int      // brackets and braces that are open
}

// marks yields a mark for each part of each key, and for each opening bracket
// or brace of a value.
func marks(text string) iter.Seq[mark] {
	type frame struct {
		table bool
		base  int
	}
	return func(yield func(mark) bool) {
		path, open := make([]string, 0, 8), make([]frame, 0, 8)
		base := 0 // how much of path names the enclosing table
		inKey, inHeader := true, false
		for offset, token := range tokens(text) {
			switch c := token[0]; {
			case c == '\n' && len(open) == 0:
				path, inKey, inHeader = path[:base], true, false
			case c == '[' && inKey && len(open) == 0:
				path, base, inHeader = path[:0], 0, true
			case c == ']' && inHeader:
				base, inKey = len(path), false
			case c == '[' || c == '{':
				open = append(open, frame{c == '{', base})
				base, inKey = len(path), c == '{'
				if !yield(mark{offset, path, len(open)}) {
					return
				}
			case (c == ']' || c == '}') && len(open) > 0:
				base, open, inKey = open[len(open)-1].base, open[:len(open)-1], false
			case c == ',' && len(open) > 0:
				path, inKey = path[:base], open[len(open)-1].table
			case c == '=':
				inKey = false
			case inKey && c != '#' && strings.IndexByte(punctuation, c) < 0:
				path = append(path, unquoteKey(token))
				if !yield(mark{offset, path, len(open)}) {
					return
				}
			}
		}
	}
}

func unquoteKey(token string) string {
	if key, err := strconv.Unquote(token); err == nil && token[0] == '"' {
		return key
	}
	return strings.Trim(token, "'")
}

func lineAt(text string, offset int) int {
	return 1 + strings.Count(text[:min(max(offset, 0), len(text))], "\n")
}
