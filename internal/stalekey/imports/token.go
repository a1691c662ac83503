package imports

import "strings"

// token is a word, a string literal's contents, or one other character.
type token struct {
	text    string
	literal bool
}

// computed takes the place of a literal whose value is not known from its text.
var computed = token{text: "<computed>"}

type tokens []token

// is reports whether the words or characters given stand at position i.
func (t tokens) is(i int, texts ...string) bool {
	if i < 0 || i+len(texts) > len(t) {
		return false
	}
	for j, text := range texts {
		if t[i+j].literal || t[i+j].text != text {
			return false
		}
	}
	return true
}

func (t tokens) literal(i int) (string, bool) {
	if i >= len(t) || !t[i].literal {
		return "", false
	}
	return t[i].text, true
}

// argument returns the literal at position i if it is a whole argument of a
// call, and otherwise the mark of a dynamic import.
func (t tokens) argument(i int) string {
	if name, ok := t.literal(i); ok && (t.is(i+1, ")") || t.is(i+1, ",")) {
		return name
	}
	return dynamic
}

// wordEnd returns where the word at i ends.
func wordEnd(text string, i int) int {
	for i < len(text) && (isWordByte(text[i]) || text[i] == '$') {
		i++
	}
	return i
}

// until returns the position of the next end at or after i, or the text's length.
func until(text string, i int, end string) int {
	if n := strings.Index(text[i:], end); n >= 0 {
		return i + n
	}
	return len(text)
}

// quoted returns the contents of the literal that starts after its opening
// quote at i, and the position after it. Unless it may span lines, an
// unclosed literal ends with its line, so that a misread quote hides little.
func quoted(text string, i int, quote string, multiline bool) (contents string, next int) {
	for j := i; j < len(text); j++ {
		switch c := text[j]; {
		case c == '\\':
			if j++; strings.HasPrefix(text[j:], "\r\n") {
				j++
			}
		case c == quote[0] && strings.HasPrefix(text[j:], quote):
			return text[i:j], j + len(quote)
		case c == '\n' && !multiline:
			return text[i:j], j
		}
	}
	return text[i:], len(text)
}
