package envfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// assignment is one NAME=value of a file.
type assignment struct {
	file string
	line int
	name string
	// written is the value without its quotes and escapes, and not expanded.
	written string
	// template is written, with plainDollar for each "$" that is quoted or escaped.
	template string
	// backticks are quotes to one dotenv library, and text to the others.
	backticks bool
}

// plainDollar is a byte that no text file holds.
const plainDollar = "\x00"

const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_"

func parse(path, text string) (all Files, err error) {
	for line := 1; ; {
		rest := strings.TrimLeftFunc(text, unicode.IsSpace)
		line += strings.Count(text[:len(text)-len(rest)], "\n")
		switch text = rest; {
		case text == "":
			return all, nil
		case text[0] == '#':
			_, rest, _ = strings.Cut(text, "\n")
		default:
			a := assignment{file: path, line: line}
			if rest, err = a.read(text); err != nil {
				return nil, fmt.Errorf("%s:%d: %w", path, line, err)
			}
			all = append(all, a)
		}
		line += strings.Count(text[:len(text)-len(rest)], "\n")
		text = rest
	}
}

// read reads the assignment at the start of text.
func (a *assignment) read(text string) (rest string, err error) {
	end := strings.IndexAny(text, "=:\n")
	if end >= 0 && text[end] == ':' && end+1 < len(text) && strings.IndexFunc(text[end+1:], unicode.IsSpace) != 0 {
		end = strings.IndexAny(text, "=\n") // a colon separates only before a space
	}
	if end < 0 || text[end] == '\n' {
		return "", errors.New(`the line has no "="; write NAME=value, and put quotes around a value of several lines`)
	}
	words := strings.Fields(text[:end])
	if len(words) == 2 && words[0] == "export" {
		words = words[1:]
	}
	if len(words) != 1 || strings.Trim(words[0], letters+"0123456789.-") != "" {
		return "", errors.New("the line does not start with a variable name; use letters, digits, _, . and -")
	}
	a.name, text = words[0], text[end+1:]
	if start := strings.TrimLeftFunc(text, isBlank); start != "" && (start[0] == '"' || start[0] == '\'') {
		a.template, rest, err = quoted(start)
		a.written = strings.ReplaceAll(a.template, plainDollar, "$")
	} else {
		a.written, rest, err = bare(text)
		a.backticks = strings.HasPrefix(a.written, "`")
		a.template = strings.NewReplacer(`\${`, plainDollar+"{", `\$`, `\`+plainDollar).Replace(a.written)
	}
	if err == nil && !utf8.ValidString(a.written) {
		err = errors.New("the value is not UTF-8; save the file as UTF-8")
	}
	return rest, err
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

// quoted returns the template of the quoted value at the start of text.
func quoted(text string) (template, rest string, err error) {
	const escapes, meanings = "nrt\"\\$`", "\n\r\t\"\\" + plainDollar + "`"
	const apostrophe = `'\''` // as shells write one inside single quotes
	var out strings.Builder
	quote := text[0]
	for i := 1; i < len(text); i++ {
		switch c := text[i]; {
		case quote == '\'' && strings.HasPrefix(text[i:], apostrophe):
			out.WriteByte('\'')
			i += len(apostrophe) - 1
		case c == quote && endsLine(text[i+1:]):
			_, rest, _ = strings.Cut(text[i+1:], "\n")
			return out.String(), rest, nil
		case c == quote:
			return "", "", errors.New("text follows the closing quote; put the whole value in one pair of quotes")
		// \' is an apostrophe, unless the quote can end the value, as in 'C:\dir\'.
		case quote == '\'' && strings.HasPrefix(text[i:], `\'`) && !endsValue(text[i+2:]) && !strings.HasPrefix(text[i+1:], apostrophe):
			out.WriteByte('\'')
			i++
		case quote == '\'' && c == '$':
			out.WriteString(plainDollar)
		case quote == '"' && c == '\\' && i+1 < len(text) && strings.IndexByte(escapes, text[i+1]) >= 0:
			i++
			out.WriteByte(meanings[strings.IndexByte(escapes, text[i])])
		default:
			out.WriteByte(c)
		}
	}
	return "", "", fmt.Errorf("the quote is never closed; end the value with %c", quote)
}

// endsValue is endsLine, unless what looks like a comment ends in a quote.
func endsValue(text string) bool {
	if !endsLine(text) {
		return false
	}
	line, _, _ := strings.Cut(text, "\n")
	return !strings.HasSuffix(strings.TrimSpace(line), "'")
}

// endsLine reports whether only spaces and a comment are left of the line.
func endsLine(text string) bool {
	text = strings.TrimLeftFunc(text, isBlank)
	return text == "" || text[0] == '\n' || text[0] == '#'
}

func isBlank(r rune) bool { return r != '\n' && unicode.IsSpace(r) }
