package shell

import "strings"

const (
	letters = "_abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
	digits  = "0123456789"
)

// command is a simple command. A reserved word counts as the name of one, so a
// string that ends in a compound command ends in "fi", "done" or the like.
type command struct {
	// name is as it was written, and begins at the offset at.
	name string
	at   int
	args int
	// assigns says that variables are assigned before the name.
	assigns bool
	// before and after are the operators around it.
	before, after string
}

func (c command) replacesShell() bool { return c.name == "exec" && c.args > 0 }

// scanner reads a string of the POSIX shell language.
type scanner struct {
	text string
	at   int
	// documents are the ends of the here-documents that begin on the next line.
	documents []string
	broken    bool
}

// split returns the commands of a string, or false if its quotes do not close.
func split(text string) (commands []command, ok bool) {
	s := scanner{text: text}
	var next command
	empty := true
	for s.skipBlanks(); s.at < len(text); s.skipBlanks() {
		start := s.at
		if redirection := s.redirection(); redirection != "" {
			s.skipBlanks()
			if target := s.word(); strings.HasPrefix(redirection, "<<") && redirection != "<<<" {
				s.documents = append(s.documents, strings.NewReplacer(`"`, "", "'", "", `\`, "").Replace(target))
			}
			empty = false
		} else if operator := s.take("&&", "||", ";", "&", "|", "(", ")", "\n"); operator != "" {
			if operator == "\n" {
				s.skipDocuments()
			}
			if next.after = operator; !empty || operator == ")" {
				commands, next, empty = append(commands, next), command{before: operator}, true
			}
			next.after = ""
		} else if word := s.word(); next.name != "" && !listed("{ do then else", next.name) {
			next.args++
		} else if empty = false; isAssignment(word) {
			next.assigns = true
		} else {
			next.name, next.at = word, start
		}
	}
	if !empty {
		commands = append(commands, next)
	}
	return commands, !s.broken
}

// take consumes the first of the prefixes that is there.
func (s *scanner) take(prefixes ...string) string {
	for _, prefix := range prefixes {
		if strings.HasPrefix(s.text[s.at:], prefix) {
			s.at += len(prefix)
			return prefix
		}
	}
	return ""
}

func (s *scanner) skipLine() string {
	line, _, _ := strings.Cut(s.text[s.at:], "\n")
	s.at += len(line)
	return line
}

func (s *scanner) skipBlanks() {
	for s.take(" ", "\t", "\\\n") != "" {
	}
	if s.take("#") != "" {
		s.skipLine()
	}
}

func (s *scanner) skipDocuments() {
	for ; len(s.documents) > 0 && s.at < len(s.text); s.take("\n") {
		if strings.TrimLeft(s.skipLine(), "\t") == s.documents[0] {
			s.documents = s.documents[1:]
		}
	}
}

// redirection consumes an operator such as "2>&", if one is there.
func (s *scanner) redirection() string {
	start := s.at
	s.at = len(s.text) - len(strings.TrimLeft(s.text[s.at:], digits))
	operator := s.take("<<<", "<<-", "<<", "<&", "<>", "<", ">>", ">&", ">|", ">")
	if operator == "" {
		s.at = start
	}
	return operator
}

func (s *scanner) word() string {
	start := s.at
	for s.at < len(s.text) && !strings.ContainsRune(" \t\n;&|<>()", rune(s.text[s.at])) {
		s.skipPart(0, 0)
	}
	return s.text[start:s.at]
}

// maxDepth bounds the nesting of quotes and substitutions.
const maxDepth = 100

// skipPart consumes one character, or the quotation or substitution that begins
// with it. End is the character that closes the surrounding one.
func (s *scanner) skipPart(end byte, depth int) {
	c := s.text[s.at]
	s.at++
	switch {
	case end == '\'':
	case c == '\\':
		s.at = min(s.at+1, len(s.text))
	case end == '`':
	case c == '"', c == '`', c == '\'' && end != '"':
		s.skipUntil(c, depth)
	case c == '$' && s.take("(") != "", c == '(' && end == ')':
		s.skipUntil(')', depth)
	case c == '$' && s.take("{") != "":
		s.skipUntil('}', depth)
	}
}

func (s *scanner) skipUntil(end byte, depth int) {
	for s.take(string(end)) == "" {
		if s.at == len(s.text) || depth == maxDepth {
			s.at, s.broken = len(s.text), true
			return
		}
		s.skipPart(end, depth+1)
	}
}

func isAssignment(word string) bool {
	name, _, ok := strings.Cut(word, "=")
	return ok && name != "" && strings.Contains(letters, name[:1]) && strings.Trim(name, letters+digits) == ""
}
