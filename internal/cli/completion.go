package cli

import (
	"context"
	"embed"
	"slices"
	"strings"
)

//go:embed completions
var scripts embed.FS

func (in *invocation) completion(context.Context) error {
	script, err := scripts.ReadFile("completions/toolctl." + in.args[0])
	in.print(string(script))
	return err
}

// complete prints what the last word may become, one a line with a description
// after a tab, or ":files" to leave it to the shell.
func (in *invocation) complete(context.Context) error {
	var words []string
	for _, word := range in.argv {
		if option, value, ok := strings.Cut(word, "="); ok && strings.HasPrefix(word, "--") {
			words = append(words, option, value)
		} else if word != "=" { // bash has already cut there
			words = append(words, word)
		}
	}
	if len(words) == 0 {
		words = []string{""}
	}
	last := len(words) - 1
	candidates, files := in.candidates(words[:last], words[last])
	if files {
		in.print(":files\n")
	}
	for _, candidate := range candidates {
		if strings.HasPrefix(candidate, words[last]) {
			in.print(candidate + "\n")
		}
	}
	return nil
}

func (in *invocation) candidates(before []string, current string) (candidates []string, files bool) {
	c := topLevel()
	if name, rest := splitCommand(before); name != "" {
		var err error
		if c, err = findCommand(name); err != nil {
			return nil, false
		}
		before = rest
	}
	flags := in.flags.flagsOf(c)
	var given []string
	for i := 0; i < len(before); i++ {
		j := slices.IndexFunc(flags, func(f flag) bool { return slices.Contains(f.spellings(), before[i]) })
		switch {
		case before[i] == "--":
			return nil, true
		case j < 0:
			given = append(given, before[i])
		case flags[j].to == nil:
		case i == len(before)-1:
			return flags[j].choices, flags[j].value == "FILE" || flags[j].value == "DIR"
		default:
			i++
			*flags[j].to = before[i] // --config decides which daemons there are
		}
	}
	switch {
	case strings.HasPrefix(current, "-"):
		for _, f := range flags {
			candidates = append(candidates, "--"+f.name+"\t"+f.usage)
		}
	case c.name == "" || c.operand == commandName && len(given) == 0:
		for _, c := range listedCommands() {
			candidates = append(candidates, c.name+"\t"+c.summary)
		}
	case len(given) >= c.max && c.max != many:
	case c.operand == daemonNames:
		candidates = slices.DeleteFunc(in.known().names(), func(name string) bool { return slices.Contains(given, name) })
	default:
		return c.choices, c.operand == fileName
	}
	return candidates, false
}

// listedCommands returns those that are not hidden.
func listedCommands() (all []command) {
	for _, g := range groups() {
		all = append(all, g.commands()...)
	}
	return slices.DeleteFunc(all, func(c command) bool { return c.hidden })
}
