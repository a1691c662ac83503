package cli

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
)

// execute runs a command line. The library reads flags only between the command
// and its first argument, and does not read "-fn5", so the words are rearranged.
func (in *invocation) execute(args []string) error {
	args, err := in.selectCommand(args)
	if err != nil {
		return err
	}
	if i := slices.Index(args, "--"); i >= 0 && strings.Contains(in.command.ArgsUsage, "-- ") {
		args, in.argv = args[:i], args[i+1:]
	}
	w := rearrange(in.command.Flags, args)
	switch {
	case w.unknown != "":
		return in.unknownFlag(w.unknown)
	case w.incomplete != nil:
		return in.misuse("flag needs an argument: --%s", w.incomplete.Name)
	case in.command.Name == "" && len(w.operands) > 0:
		return in.misuse("unexpected argument %q", w.operands[0])
	}
	return in.app.Run(slices.Concat(strings.Fields(app+" "+in.command.Name), w.flags, []string{"--"}, w.operands))
}

// selectCommand takes the command's name out of args. Flags may precede it.
func (in *invocation) selectCommand(args []string) (rest []string, err error) {
	in.command = &cli.Command{Flags: in.app.Flags}
	for i := 0; i < len(args) && args[i] != "--"; i++ {
		if args[i] == "--config" || args[i] == "--backend" {
			i++
		} else if !strings.HasPrefix(args[i], "-") {
			in.command, err = in.findCommand(args[i])
			return slices.Concat(args[:i], args[i+1:]), err
		}
	}
	return args, nil
}

// words is what follows a command's name, sorted.
type words struct {
	flags      []string // each as --name or --name=value
	operands   []string
	incomplete *optionFlag // the last word, which lacks its value
	unknown    string      // the first word that is no known flag
}

func rearrange(flags []cli.Flag, args []string) (w words) {
	for len(args) > 0 {
		word := args[0]
		if args = args[1:]; word == "--" {
			w.operands = append(w.operands, args...)
			break
		} else if len(word) < 2 || word[0] != '-' {
			w.operands = append(w.operands, word)
			continue
		}
		// Each turn takes a long flag, or one letter of a group such as -fn5.
		for rest := word[1:]; rest != ""; {
			name, attached := rest[:1], rest[1:]
			if word[1] == '-' {
				name, _, _ = strings.Cut(attached, "=")
				attached = attached[len(name):]
			}
			i := slices.IndexFunc(flags, func(f cli.Flag) bool { return slices.Contains(f.Names(), name) })
			if i < 0 {
				w.unknown, _, _ = strings.Cut(word, "=")
				return w
			}
			flag := "--" + flags[i].Names()[0]
			option, takesValue := flags[i].(*optionFlag)
			switch rest = ""; {
			case strings.HasPrefix(attached, "="):
				flag += attached
			case !takesValue:
				rest = attached
			case attached != "":
				flag += "=" + attached
			case len(args) > 0:
				flag, args = flag+"="+args[0], args[1:]
			default:
				w.incomplete = option
			}
			w.flags = append(w.flags, flag)
		}
	}
	return w
}

// operands reads what a command takes from the first form in its ArgsUsage, such
// as "[NAME...]", "PATH" or "bash|zsh|fish".
func operands(c *cli.Command) (kind string, least, most int) {
	words := strings.Fields(c.ArgsUsage)
	if len(words) == 0 || words[0] == "--" {
		return "", 0, 0
	}
	if most = 1; strings.Contains(words[0], "...") {
		most = math.MaxInt
	}
	if words[0][0] != '[' {
		least = 1
	}
	return strings.Trim(words[0], "[.]"), least, most
}

func (in *invocation) checkUsage() error {
	for _, f := range in.command.Flags {
		if f, ok := f.(*optionFlag); ok && f.choices != nil && *f.Destination != "" && !slices.Contains(f.choices, *f.Destination) {
			return in.misuse("--%s is %q; use %s", f.Name, *f.Destination, either(f.choices))
		}
	}
	kind, least, most := operands(in.command)
	switch choices := strings.Split(kind, "|"); {
	case len(in.args) < least:
		return in.misuse("%s needs an argument: %s", in.command.Name, synopses(in.command)[0])
	case len(in.args) > most && strings.HasPrefix(in.command.ArgsUsage, "--"):
		return in.misuse(`give a command after "--": %s`, synopses(in.command)[0])
	case len(in.args) > most:
		return in.misuse("unexpected argument %q", in.args[most])
	case len(choices) > 1 && !slices.Contains(choices, in.args[0]):
		return in.misuse("unexpected argument %q; use %s", in.args[0], either(choices))
	case in.flags.all && len(in.args) > 0:
		return in.misuse("--all means every daemon; leave out either it or the names")
	case in.flags.user != "" && !in.flags.system:
		return in.misuse("--user goes with --system")
	}
	return nil
}

func (in *invocation) usageError(_ *cli.Context, err error, _ bool) error {
	return in.misuse("%s", strings.Replace(err.Error(), " for -", " for --", 1))
}

func (in *invocation) unknownFlag(word string) error {
	var names []string
	for _, f := range in.command.Flags {
		names = append(names, f.Names()[0])
	}
	problem := in.misuse("unknown flag %s", word)
	detach := slices.Contains([]string{"-d", "-D", "--detach", "--detached", "--daemon", "--daemonize", "--background"}, word)
	if detach && in.command.Name == "start" {
		problem.hint = `start always runs daemons in the background, so leave out ` + word + `; "toolctl up" stays in the foreground`
	} else if detach && (in.command.Name == "up" || in.command.Name == "run") {
		problem.hint = `"toolctl start" runs daemons in the background`
	} else if near := manifest.Suggest(strings.TrimLeft(word, "-"), names); near != "" {
		problem.hint = fmt.Sprintf("did you mean --%s?", near)
	} else if strings.Contains(in.command.ArgsUsage, "-- ") && in.argv == nil {
		problem.hint = `a program and its own flags go after "--"; ` + problem.hint
	}
	return problem
}

// otherToolsCommands maps what systemctl, docker compose and their kin call a job to our command.
var otherToolsCommands = map[string]string{
	"enable": "install", "disable": "uninstall", "tail": "logs -f", "attach": "logs -f", "top": "status --usage", "stats": "status --usage",
	"kill": "stop", "quit": "stop", "is-active": "status", "inspect": "status --json", "events": "status --watch", "cat": "render", "validate": "check",
	"manifest": "help manifest",
}

func (in *invocation) findCommand(name string) (*cli.Command, error) {
	if c := in.app.Command(name); c != nil {
		return c, nil
	}
	var names []string
	for _, c := range in.app.VisibleCommands() {
		names = append(names, c.Name)
	}
	problem := unknown("command", name, names, `"toolctl help" lists them`)
	if ours, ok := otherToolsCommands[name]; ok {
		problem.hint = fmt.Sprintf("did you mean %q?", ours)
	}
	return nil, problem
}

// either lists words as "a, b or c".
func either(words []string) string {
	last := len(words) - 1
	if last < 1 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:last], ", ") + " or " + words[last]
}
