package stalekey

import (
	"path/filepath"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// unknown stands for a value that only running the script would give.
const unknown = "<unknown>"

// maxValueBytes bounds a script that doubles a variable on each line.
const maxValueBytes = 32 << 10

// rawWordEnd returns where the first word of s ends, with its quotes and substitutions.
func rawWordEnd(s string) int {
	for i := 0; i < len(s); i = partEnd(s, i, false) {
		if strings.IndexByte(" \t\n;&|<>()", s[i]) >= 0 {
			return i
		}
	}
	return len(s)
}

// partEnd returns the end of the character, quotation or substitution at i.
func partEnd(s string, i int, inQuotes bool) int {
	var closer byte
	switch c := s[i]; {
	case c == '\\':
		return min(i+2, len(s))
	case c == '`' || c == '\'' && !inQuotes:
		if n := strings.IndexByte(s[i+1:], c); n >= 0 {
			return i + n + 2
		}
		return len(s)
	case c == '"':
		closer = '"'
	case c == '(' && !inQuotes:
		closer = ')'
	case strings.HasPrefix(s[i:], "$("):
		closer, i = ')', i+1
	case strings.HasPrefix(s[i:], "${"):
		closer, i = '}', i+1
	default:
		return i + 1
	}
	for i++; i < len(s) && s[i] != closer; {
		i = partEnd(s, i, closer == '"')
	}
	return min(i+1, len(s))
}

// words expands a command. An option's value may be unknown, and any other
// word that is unknown ends the command.
func (s shellState) words(raw []string) (words []string) {
	assigning := true
	for _, word := range raw {
		assigns := assigning && isAssignment(word)
		assigning = assigns || len(words) == 0 && word == "export"
		switch value := s.expand(word, false); {
		case assigns:
			words = append(words, value)
		case word == `"$@"` || word == "$@":
			words = append(words, s.args...)
		case strings.Contains(value, unknown):
			if len(words) == 0 || !strings.HasPrefix(value, "-") && !strings.HasPrefix(words[len(words)-1], "-") {
				return words
			}
			words = append(words, value)
		case strings.HasPrefix(word, "$") && !strings.ContainsAny(word, `"'`):
			words = append(words, strings.Fields(value)...)
		default:
			words = append(words, value)
		}
	}
	return words
}

// expand returns a word's value, with [unknown] for each part that is.
func (s shellState) expand(word string, inQuotes bool) string {
	var b strings.Builder
	for i, end := 0, 0; i < len(word); i = end {
		end = partEnd(word, i, inQuotes)
		switch part, c := word[i:end], word[i]; {
		case b.Len() > maxValueBytes:
			return unknown
		case part == "\\\n":
		case c == '\\':
			b.WriteString(part[1:])
		case c == '"':
			b.WriteString(s.expand(strings.TrimSuffix(part[1:], `"`), true))
		case c == '\'' && !inQuotes:
			b.WriteString(strings.TrimSuffix(part[1:], "'"))
		case c == '`':
			b.WriteString(s.output(strings.Trim(part, "`")))
		case strings.HasPrefix(part, "$("):
			b.WriteString(s.output(strings.TrimSuffix(part[2:], ")")))
		case strings.HasPrefix(part, "${"):
			b.WriteString(s.parameter(strings.TrimSuffix(part[2:], "}")))
		case c == '$':
			end += nameLength(word[end:])
			b.WriteString(s.parameter(word[i+1 : end]))
		case !inQuotes && strings.HasPrefix(word[i:], "~/") && (i == 0 || word[i-1] == '=' || word[i-1] == ':'):
			b.WriteString(s.parameter("HOME"))
		case !inQuotes && strings.IndexByte("*?", c) >= 0:
			b.WriteString(unknown)
		default:
			b.WriteString(part)
		}
	}
	return b.String()
}

func nameLength(s string) (n int) {
	for n < len(s) && (isLetter(s[n]) || isDigit(s[n]) || s[n] == '_') {
		n++
	}
	return n
}

// parameter returns the value of what stands between "${" and "}".
func (s shellState) parameter(text string) string {
	name := text[:nameLength(text)]
	value, isSet := s.env[name]
	switch {
	case name == "PWD":
		value = s.dir
	case (name == "0" || name == "BASH_SOURCE") && s.script != "":
		value = s.script
	case name == "" || isDigit(name[0]) || !isSet && s.sourced:
		return unknown
	}
	switch operator := strings.TrimPrefix(text[len(name):], "[0]"); {
	case operator == "" || value != "" && strings.HasPrefix(operator, ":-"):
		return value
	case strings.HasPrefix(operator, ":-"):
		return s.expand(operator[2:], true)
	case operator == "%/*" && strings.Contains(value, "/"):
		return filepath.Dir(value)
	}
	return unknown
}

// output returns what a command substitution prints, for the usual ways in
// which a script finds its own directory.
func (s shellState) output(script string) string {
	if s.depth++; s.depth > 2*maxDepth {
		return unknown
	}
	for _, raw := range simpleCommands(script) {
		words := s.words(raw)
		if len(words) == 0 || len(words) < len(raw) {
			break
		}
		switch last := words[len(words)-1]; {
		case words[0] == ">":
		case strings.Contains(last, unknown):
			return unknown
		case words[0] == "pwd":
			return s.dir
		case len(words) == 1:
			return unknown
		case words[0] == "cd":
			s.dir = joinPath(s.dir, last)
		case words[0] == "dirname":
			return filepath.Dir(last)
		case words[0] == "realpath" || words[0] == "readlink":
			return files.Resolve(joinPath(s.dir, last))
		default:
			return unknown
		}
	}
	return unknown
}
