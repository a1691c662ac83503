package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

func (in *invocation) completion(context.Context) error {
	script, err := assets.ReadFile("completions/toolctl." + in.args[0])
	in.print(string(script))
	return err
}

// complete prints the completions of the last word, one a line with a description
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
	before, err := in.selectCommand(before)
	if err != nil || slices.Contains(before, "--") {
		return nil, err == nil
	}
	w := rearrange(in.command.Flags, before)
	for _, flag := range w.flags {
		if file, ok := strings.CutPrefix(flag, "--config="); ok {
			in.flags.config = file // it decides which daemons there are
		}
	}
	switch kind, _, most := operands(in.command); {
	case w.incomplete != nil && w.incomplete.Name == "as":
		return in.known().names(), false
	case w.incomplete != nil:
		return w.incomplete.choices, w.incomplete.placeholder == "FILE" || w.incomplete.placeholder == "DIR"
	case strings.HasPrefix(current, "-"):
		for _, f := range in.command.Flags {
			candidates = append(candidates, "--"+f.Names()[0]+"\t"+f.(cli.DocGenerationFlag).GetUsage())
		}
	case in.command.Name == "" || kind == "COMMAND" && len(w.operands) == 0:
		for _, c := range in.app.VisibleCommands() {
			candidates = append(candidates, c.Name+"\t"+c.Usage)
		}
		if kind == "COMMAND" {
			candidates = append(candidates, "manifest\tThe keys of toolctl.toml")
		}
	case len(w.operands) >= most:
	case kind == "NAME":
		candidates = slices.DeleteFunc(in.known().names(), func(name string) bool { return slices.Contains(w.operands, name) })
	case kind == "PATH" || kind == "FILE":
		files = true
	default:
		candidates = strings.Split(kind, "|")
	}
	return candidates, files
}
