package manifest

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
)

// The parser's work grows with the square of these, so they are checked first.
const (
	maxDepth     = 16
	maxKeyLength = 256 // with the names of the tables around it
)

// document is one manifest that is being parsed.
type document struct {
	file    string
	project string // empty for one of the user's
	text    string
	offsets map[string]int // where each key is first named; built when needed
	err     *Error         // the first error

	daemons  []Daemon
	groups   []group
	warnings map[string][]*Error // by the name of the daemon or task
	// ownRuntimeDir is set once the table being read has used toolctl's stand-in
	// for $XDG_RUNTIME_DIR.
	ownRuntimeDir string
}

// parse returns the top-level table.
func (d *document) parse() (value, *Error) {
	d.text = tidy(d.text)
	offset := 0
	for line := range strings.Lines(d.text) {
		if !utf8.ValidString(line) {
			return value{}, d.errorAtOffset(offset, "is not UTF-8", "save the file as UTF-8")
		}
		offset += len(line)
	}
	for m := range marks(d.text) {
		switch {
		case m.depth > maxDepth || len(m.path) > maxDepth:
			return value{}, d.errorAtOffset(m.offset, fmt.Sprintf("nests more than %d deep", maxDepth), "look for a bracket or quote that is not closed")
		case len(strings.Join(m.path, "")) > maxKeyLength:
			return value{}, d.errorAtOffset(m.offset, fmt.Sprintf("has a key of more than %d bytes", maxKeyLength), "shorten it, or look for a missing = or quote")
		}
	}
	var root any
	meta, err := toml.Decode(d.text, &root)
	if err != nil {
		return value{}, d.syntaxError(err)
	}
	// After a.b = 1, the library ignores a = 2 and only records its type.
	for _, key := range meta.Keys() {
		if isTable(root, key) && meta.Type(key...) != "Hash" {
			return value{}, d.errorAt(key, key.String()+": is both a table and a plain value", "keep one of the two")
		}
	}
	return value{doc: d, raw: root}, nil
}

func isTable(root any, key toml.Key) bool {
	table, ok := root.(map[string]any)
	for _, name := range key {
		table, ok = table[name].(map[string]any)
	}
	return ok
}

// tidy removes what TOML forbids but can only mean one thing: a legacy code page
// in a comment, and the no-break spaces of text copied from a web page.
func tidy(text string) string {
	var out strings.Builder
	end := 0
	for offset, token := range tokens(text) {
		out.WriteString(text[end:offset])
		end = offset + len(token)
		switch {
		case token[0] == '#':
			token = "#"
		case token[0] != '"' && token[0] != '\'' && utf8.ValidString(token):
			token = strings.Map(func(r rune) rune {
				if unicode.Is(unicode.Zs, r) {
					return ' '
				}
				return r
			}, token)
		}
		out.WriteString(token)
	}
	return out.String()
}

func (d *document) syntaxError(err error) *Error {
	parseErr, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return fileError(d.file, err)
	}
	e := d.errorAtOffset(parseErr.Position.Start, strings.TrimSuffix(parseErr.Message, "."), "")
	e.Err = err
	line := strings.Split(d.text, "\n")[e.Line-1]
	says := func(words string) bool { return strings.Contains(parseErr.Message, words) }
	switch {
	case says("already"):
		e.Fix = "keep one of the two"
	case strings.HasPrefix(line, "```"):
		e.Fix = "remove the Markdown fence"
	case strings.ContainsAny(line, "“”„‘’"):
		e.Fix = `use straight quotes (") in place of curly ones`
	case says("escape"), says("hexadecimal digits"):
		e.Fix = "double the backslash, or put the text in 'single quotes'"
	case says("newlines"), says("unexpected EOF"):
		e.Fix = "close the quote or bracket"
	case says("expected '.' or '='"), says("key name"):
		e.Fix = "write key = value, and start a comment with #"
	case says("table name"):
		e.Fix = "write [daemon.NAME], with letters, digits, _ and - in the name"
	case says("comma"):
		e.Fix = "put a comma between items, and close the bracket after the last"
	default:
		e.Fix = `write one key = value a line, with text in quotes, as in idle = "5m"`
	}
	return e
}

func (d *document) errorAtOffset(offset int, what, fix string) *Error {
	return &Error{File: d.file, Line: lineAt(d.text, offset), What: what, Fix: fix}
}

func (d *document) errorAt(path []string, what, fix string) *Error {
	return d.errorAtOffset(d.offset(path), what, fix)
}

// offset finds a key, or for one that is absent the nearest table around it.
func (d *document) offset(path []string) int {
	if d.offsets == nil {
		d.offsets = map[string]int{}
		for m := range marks(d.text) {
			key := strings.Join(m.path, "\x00")
			if _, seen := d.offsets[key]; !seen {
				d.offsets[key] = m.offset
			}
		}
	}
	for ; len(path) > 0; path = path[:len(path)-1] {
		if offset, ok := d.offsets[strings.Join(path, "\x00")]; ok {
			return offset
		}
	}
	return 0
}

// literal returns a key's number as it is written, since 1.10 is not 1.1 to a
// program that reads a version.
func (d *document) literal(path []string) string {
	rest := d.text[d.offset(path):]
	for offset, token := range tokens(rest) {
		if token == "=" {
			rest = rest[offset+1:]
			break
		}
	}
	return strings.ReplaceAll(strings.TrimSpace(rest[:lengthBefore(rest, ",}#\n")]), "_", "")
}
