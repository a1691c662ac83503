// Package shell rewrites a string for "sh -c" so that its program replaces the
// shell. A shell that stays takes the program's signals, pid and LISTEN_PID.
package shell

import (
	"path/filepath"
	"slices"
	"strings"
)

// String returns the string that argv has a POSIX shell run.
func String(argv []string) (string, bool) {
	if len(argv) == 3 && argv[1] == "-c" && listed("sh dash bash", filepath.Base(argv[0])) {
		return argv[2], true
	}
	return "", false
}

// Rewrite is what Exec has made of a string.
type Rewrite struct {
	// Text does what the string did.
	Text string
	// Program is the command's name, if the string is one plain command.
	Program string
	// Stays says that the shell stays as the main process, and that the string
	// does not show that this is meant.
	Stays bool
}

// notPrograms are reserved words, and the utilities that shells build in.
const notPrograms = `! [[ { } case do done elif else esac fi for function if select then time until while
	. : break continue eval exec exit export readonly return set shift times trap unset
	alias bg cd command fc fg getopts hash jobs kill read type ulimit umask unalias wait
	[ echo false printf pwd test true builtin declare let local source typeset`

// cleanUps end at once, so the program is an earlier command, for which the shell waits.
const cleanUps = "rm rmdir unlink mv cp touch date logger notify-send pkill killall"

func listed(list, word string) bool { return slices.Contains(strings.Fields(list), word) }

// Exec puts "exec" before the last command, if nothing runs after it or beside it.
func Exec(text string) Rewrite {
	commands, ok := split(text)
	if !ok || len(commands) == 0 {
		return Rewrite{Text: text} // the shell will say what is wrong with it
	}
	uses := func(names string) bool {
		return slices.ContainsFunc(commands, func(c command) bool { return listed(names, c.name) })
	}
	last := commands[len(commands)-1]
	switch {
	case last.name == "" || listed(notPrograms, last.name) || last.before == "|" || last.after == "&" || last.after == ")":
		return Rewrite{Text: text, Stays: !uses("trap") && !slices.ContainsFunc(commands, command.replacesShell)}
	case uses("trap"): // an exec would drop it
		return Rewrite{Text: text, Stays: true}
	}
	exec, plain := "exec ", strings.Trim(last.name, letters+digits+"./+@%,:-") == ""
	if plain && !strings.Contains(last.name, "/") && (uses(". source eval alias function") || strings.Contains(text, "()")) {
		// It may be a function, which exec does not find.
		exec = `$([ "$(command -v ` + last.name + `)" = ` + last.name + ` ] || echo exec) `
	}
	r := Rewrite{Text: text[:last.at] + exec + text[last.at:]}
	if plain && len(commands) == 1 && !last.assigns {
		r.Program = last.name
	}
	// In "server || fallback" the shell waits for the server.
	r.Stays = last.before == "||" && len(commands) > 1 && !listed(notPrograms, commands[len(commands)-2].name)
	r.Stays = r.Stays || len(commands) > 1 && listed(cleanUps, filepath.Base(last.name))
	return r
}
