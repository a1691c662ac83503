package stalekey

import (
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

func isShell(program string) bool { return listed("sh ash bash dash ksh zsh fish", program) }

// shellLine returns the string that a shell is told to run.
func shellLine(program string, args []string) (string, bool) {
	if !isShell(program) || len(args) < 2 || !strings.HasPrefix(args[0], "-") || strings.Trim(args[0][1:], "eux") != "c" {
		return "", false
	}
	return args[1], true
}

// compound are the words that open a compound command.
const compound = "! [[ { case for function if select time until while"

// builtins adds POSIX's special and intrinsic utilities, those that every shell
// builds in, and a few of bash's own.
const builtins = compound + `
	. : break continue eval exit export readonly return set shift times trap unset
	alias bg cd command fc fg getopts hash jobs kill read type ulimit umask unalias wait
	[ echo false printf pwd test true
	builtin declare let local source typeset`

// firstCommand returns the words of a shell line's first simple command, as
// far as they are known without running it. It is empty for a builtin.
func firstCommand(line string) []string {
	line = strings.TrimLeft(line, " \t\n")
	for strings.HasPrefix(line, "#") {
		_, line, _ = strings.Cut(line, "\n")
		line = strings.TrimLeft(line, " \t\n")
	}
	var words []string
	inCommand := false
	for {
		for strings.HasPrefix(line, " ") || strings.HasPrefix(line, "\t") || strings.HasPrefix(line, "\\\n") {
			line = strings.TrimPrefix(line, "\\")[1:]
		}
		word, rest, literal := shellWord(line)
		switch assigns := !inCommand && isAssignment(line); {
		case rest == line:
			return words
		case assigns && !literal && !strings.HasPrefix(line, "PATH="):
		case !literal:
			return words
		case assigns:
			words = append(words, word)
		case !inCommand && word == "exec":
		case !inCommand && (listed(builtins, word) || strings.HasPrefix(word, "-") || strings.HasPrefix(rest, "(") || strings.Trim(word, "0123456789") == ""):
			return nil // or a function's definition, or the number of a redirection
		default:
			words, inCommand = append(words, word), true
		}
		line = rest
	}
}

// shellWord takes one word off s, and says whether the shell would use it as
// it is returned.
func shellWord(s string) (word, rest string, literal bool) {
	var b strings.Builder
	var quote byte
	literal = true
	i := 0
	if strings.HasPrefix(s, "~/") {
		b.WriteString(files.Home())
		i++
	}
	for ; i < len(s); i++ {
		switch c := s[i]; {
		case quote != 0 && c == quote:
			quote = 0
		case quote == '\'':
			b.WriteByte(c)
		case c == '\\' && i+1 < len(s) && (quote == 0 || strings.IndexByte("$`\"\\\n", s[i+1]) >= 0):
			if i++; s[i] != '\n' {
				b.WriteByte(s[i])
			}
		case c == '`' || strings.HasPrefix(s[i:], "$(") || strings.HasPrefix(s[i:], "${") && !closesInWord(s[i:]):
			return "", "", false // only a full parser finds where this ends
		case c == '$' || quote == 0 && strings.IndexByte("*?[~", c) >= 0:
			literal = false
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
		case quote == 0 && strings.IndexByte(" \t\n;&|<>()", c) >= 0:
			return b.String(), s[i:], literal
		default:
			b.WriteByte(c)
		}
	}
	return b.String(), "", literal && quote == 0
}

// closesInWord reports whether a "${" ends before anything that could end a word.
func closesInWord(s string) bool {
	i := strings.IndexAny(s, "} \t\n;&|<>()'\"")
	return i >= 0 && s[i] == '}'
}

func isAssignment(word string) bool {
	for i := range len(word) {
		if c := word[i]; !isLetter(c) && c != '_' && (i == 0 || !isDigit(c)) {
			return i > 0 && c == '='
		}
	}
	return false
}
