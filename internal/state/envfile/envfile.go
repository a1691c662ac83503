// Package envfile reads dotenv files.
//
// A line is NAME=value, with an optional "export" before it and optional spaces
// around the "=". A bare value ends at the line's end or at a "#" that follows
// a space. A quoted value may span lines: single quotes keep every character,
// and double quotes know the escapes \n, \r, \t, \", \\, \$ and \`.
//
// Nothing is expanded: "$HOME" stays those five characters, so that a password
// survives and a daemon does not depend on its caller's environment. Values may
// be secrets, so errors quote nothing from the file.
package envfile

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
)

// Declared returns the environment that a Spec declares: its EnvFiles in order,
// with Env on top. The map is the caller's to change.
func Declared(spec toolctl.Spec) (map[string]string, error) {
	env := map[string]string{}
	for _, path := range spec.EnvFiles {
		vars, err := Read(path)
		if err != nil {
			return nil, err
		}
		maps.Copy(env, vars)
	}
	maps.Copy(env, spec.Env)
	return env, nil
}

// Read returns the variables in a file. The last of two with one name wins.
func Read(path string) (map[string]string, error) {
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("env file %s: %w; create it, or remove it from env_file", path, fs.ErrNotExist)
	}
	if err != nil {
		return nil, fmt.Errorf("env file %s: %w", path, errors.Unwrap(err))
	}
	return parse(path, text)
}

func parse(path, text string) (map[string]string, error) {
	vars := map[string]string{}
	for rest := text; ; {
		if rest = strings.TrimLeftFunc(rest, unicode.IsSpace); rest == "" {
			return vars, nil
		}
		if rest[0] == '#' {
			_, rest, _ = strings.Cut(rest, "\n")
			continue
		}
		name, value, after, err := assignment(rest)
		if err != nil {
			line := 1 + strings.Count(text[:len(text)-len(rest)], "\n")
			return nil, fmt.Errorf("%s:%d: %w", path, line, err)
		}
		vars[name], rest = value, after
	}
}

// assignment reads the NAME=value at the start of text.
func assignment(text string) (name, value, rest string, err error) {
	end := strings.IndexAny(text, "=\n")
	if end < 0 || text[end] != '=' {
		return "", "", "", errors.New(`the line has no "="; write NAME=value, and put quotes around a value of several lines`)
	}
	words := strings.Fields(text[:end])
	if len(words) == 2 && words[0] == "export" {
		words = words[1:]
	}
	if len(words) != 1 || !isName(words[0]) {
		return "", "", "", errors.New(`the text before "=" is not a variable name; use letters, digits and _, and no digit first`)
	}
	text = text[end+1:]
	if start := strings.TrimLeftFunc(text, isBlank); start != "" && (start[0] == '"' || start[0] == '\'') {
		value, rest, err = quoted(start)
	} else {
		value, rest, err = bare(text)
	}
	if err == nil && !utf8.ValidString(value) {
		err = errors.New("the value is not UTF-8; save the file as UTF-8")
	}
	return words[0], value, rest, err
}

func bare(text string) (value, rest string, err error) {
	value, rest, _ = strings.Cut(text, "\n")
	afterBlank := false
	for i, r := range value {
		if r == '#' && afterBlank {
			value = value[:i]
			break
		}
		afterBlank = isBlank(r)
	}
	value = strings.TrimFunc(value, isBlank)
	first, _ := utf8.DecodeRuneInString(value)
	last, _ := utf8.DecodeLastRuneInString(value)
	if strings.ContainsRune("“„‘", first) && strings.ContainsRune("”“’", last) {
		return "", "", errors.New(`the value is in curly quotes; use straight ones ("), around the curly ones if those belong to it`)
	}
	return value, rest, nil
}

func quoted(text string) (value, rest string, err error) {
	const escapes, meanings = "nrt\"\\$`", "\n\r\t\"\\$`"
	const apostrophe = `'\''` // as shells write one inside single quotes
	var out strings.Builder
	quote := text[0]
	for i := 1; i < len(text); i++ {
		switch c := text[i]; {
		case quote == '\'' && strings.HasPrefix(text[i:], apostrophe):
			out.WriteByte('\'')
			i += len(apostrophe) - 1
		case c == quote:
			tail, rest, _ := strings.Cut(text[i+1:], "\n")
			if tail = strings.TrimSpace(tail); tail != "" && tail[0] != '#' {
				return "", "", errors.New("text follows the closing quote; put the whole value in one pair of quotes")
			}
			return out.String(), rest, nil
		case quote == '"' && c == '\\' && i+1 < len(text) && strings.IndexByte(escapes, text[i+1]) >= 0:
			i++
			out.WriteByte(meanings[strings.IndexByte(escapes, text[i])])
		default:
			out.WriteByte(c)
		}
	}
	return "", "", fmt.Errorf("the quote is never closed; end the value with %c", quote)
}

func isBlank(r rune) bool { return r != '\n' && unicode.IsSpace(r) }

func isName(name string) bool {
	const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_"
	return strings.Trim(name, letters+"0123456789") == "" && strings.IndexAny(name, letters) == 0
}
