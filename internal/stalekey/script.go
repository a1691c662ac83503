package stalekey

import (
	"slices"
	"strings"
)

// block is an open compound command.
type block struct {
	closer string
	// skipped is for a loop or a function, which reads its scripts again each time.
	skipped bool
}

// scriptParser collects the commands of a shell script.
type scriptParser struct {
	commands [][]string
	words    []string
	// outputs are the files that the command in words writes.
	outputs []string
	blocks  []block
	// function is the name before a body that has not opened yet.
	function string
}

// simpleCommands returns the commands of a script as they are written. Those
// that may not run stand between an "if" and a "fi". A "done" takes the place of
// a loop, and of the body of any function but main. A ">" with a file follows
// the command that writes it, and a "&" one that runs in the background.
func simpleCommands(script string) [][]string {
	var p scriptParser
	var redirection byte
	delimiter := ""
	for script += "\n"; script != ""; {
		switch c := script[0]; {
		case c == ' ' || c == '\t' || strings.HasPrefix(script, "\\\n"):
			script = strings.TrimPrefix(script, "\\")[1:]
		case c == '#':
			script = script[strings.IndexByte(script, '\n'):]
		case strings.HasPrefix(script, "<<<"):
			script, redirection = script[3:], '<'
		case strings.HasPrefix(script, "<<"):
			script = strings.TrimLeft(script[2:], "- ")
			delimiter, redirection = strings.Trim(script[:rawWordEnd(script)], `'"\`), '<'
		case c == '<' || c == '>':
			script, redirection = strings.TrimPrefix(script[1:], "&"), c
		case strings.HasPrefix(script, "()") && len(p.words) == 1:
			script, p.function, p.words = script[2:], p.words[0], nil
		case c == '(': // a subshell, an array or a sum
			script, redirection = script[partEnd(script, 0, false):], 0
		case c == ')': // the end of a pattern in a case
			script, p.words = script[1:], nil
		case c == '\n' && delimiter != "":
			_, script, _ = strings.Cut(script, delimiter+"\n")
			delimiter = ""
			p.endCommand()
		case strings.HasPrefix(script, "&&"):
			script = script[2:]
			p.endCommand()
		case c == '&' && script[1] != '>':
			script = script[1:]
			p.endCommand()
			p.emit("&")
		case strings.IndexByte(";&|\n", c) >= 0:
			script = script[1:]
			p.endCommand()
		default:
			word := script[:rawWordEnd(script)]
			if script = script[len(word):]; script == "" { // an unclosed quote
				return p.commands
			}
			isDescriptor := strings.Trim(word, "0123456789") == "" && strings.IndexByte("<>", script[0]) >= 0
			if redirection == '>' {
				p.outputs = append(p.outputs, word)
			} else if redirection == 0 && !isDescriptor {
				p.addWord(word)
			}
			redirection = 0
		}
	}
	return p.commands
}

func (p *scriptParser) addWord(word string) {
	switch {
	case len(p.words) == 1 && p.words[0] == "function":
		p.function, p.words = word, nil
	case slices.ContainsFunc(p.words, func(word string) bool { return !isAssignment(word) }):
		p.words = append(p.words, word)
	case listed("exec then elif else do ! time", word):
	case word == "if":
		p.open(block{closer: "fi"})
	case word == "case":
		p.open(block{closer: "esac"})
		p.words = []string{":"}
	case listed("for select until while", word):
		p.open(block{closer: "done", skipped: true})
	case word == "{":
		p.open(block{closer: "}", skipped: p.function != "" && p.function != "main"})
		p.function = ""
	case len(p.blocks) > 0 && word == p.blocks[len(p.blocks)-1].closer:
		closed := p.blocks[len(p.blocks)-1]
		if p.blocks = p.blocks[:len(p.blocks)-1]; closed.skipped {
			p.emit("done")
		} else {
			p.emit("fi")
		}
	default:
		p.words = append(p.words, word)
	}
}

func (p *scriptParser) open(b block) {
	if p.blocks = append(p.blocks, b); !b.skipped {
		p.emit("if")
	}
}

func (p *scriptParser) endCommand() {
	p.emit(p.words...)
	for _, output := range p.outputs {
		p.emit(">", output)
	}
	p.words, p.outputs = nil, nil
}

func (p *scriptParser) emit(words ...string) {
	if len(words) > 0 && !slices.ContainsFunc(p.blocks, func(b block) bool { return b.skipped }) {
		p.commands = append(p.commands, words)
	}
}
