package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
)

// flagValues holds the flags of every command.
type flagValues struct {
	all, dryRun, entry, follow, goPackage, help, ifStale, json, kill, lazy, system, version, watch bool

	backend, config, lines, log, out, port, ready, socket, target, user string
}

// flag describes a switch, which sets on, or an option, which sets to.
type flag struct {
	name, short string
	value       string   // what the help calls an option's value
	choices     []string // its values, if they are few
	usage       string
	on          *bool
	to          *string
}

func (f flag) spellings() []string {
	if f.short == "" {
		return []string{"--" + f.name}
	}
	return []string{"-" + f.short, "--" + f.name}
}

func (f flag) addTo(parser *pflag.FlagSet) {
	if f.on != nil {
		parser.BoolVarP(f.on, f.name, f.short, false, "")
	} else {
		parser.StringVarP(f.to, f.name, f.short, "", "")
	}
}

// flagsOf returns a command's own flags, and then those that all commands have.
func (v *flagValues) flagsOf(c command) []flag {
	var own []flag
	if c.flags != nil {
		own = c.flags(v)
	}
	return append(own,
		flag{name: "config", value: "FILE", to: &v.config, usage: "Use this manifest in place of the nearest."},
		flag{name: "help", short: "h", on: &v.help, usage: "Show the help."})
}

func (v *flagValues) backendFlag() flag {
	return flag{name: "backend", value: "NAME", to: &v.backend, choices: []string{"detached", "systemd", "launchd"},
		usage: "Use detached, systemd or launchd, or fail."}
}

func (v *flagValues) jsonFlag() flag { return flag{name: "json", on: &v.json, usage: "Print JSON."} }

func (v *flagValues) systemFlags() []flag {
	return []flag{
		{name: "system", on: &v.system, usage: "Use the machine's init system, not the user's manager."},
		{name: "user", value: "NAME", to: &v.user, usage: "With --system, the account that the daemon runs as."},
	}
}

// splitCommand takes the command's name out of args. Flags may precede it.
func splitCommand(args []string) (name string, rest []string) {
	for i := 0; i < len(args) && args[i] != "--"; i++ {
		switch arg := args[i]; {
		case arg == "--config" || arg == "--backend":
			i++
		case !strings.HasPrefix(arg, "-"):
			return arg, slices.Concat(args[:i], args[i+1:])
		}
	}
	return "", args
}

// parse builds a parser for the command that is invoked, and for no other.
func (in *invocation) parse(args []string) error {
	name, args := splitCommand(args)
	in.command = topLevel()
	if name != "" {
		var err error
		if in.command, err = findCommand(name); err != nil {
			return err
		}
	}
	if i := slices.Index(args, "--"); i >= 0 && in.command.takesProgram {
		args, in.argv = args[:i], args[i+1:]
	}
	if !slices.ContainsFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "-") }) {
		in.args = args // there is nothing for a parser to do
		return in.checkUsage(nil)
	}
	flags := in.flags.flagsOf(in.command)
	parser := pflag.NewFlagSet(app, pflag.ContinueOnError)
	parser.SetOutput(io.Discard)
	for _, f := range flags {
		f.addTo(parser)
	}
	if err := parser.Parse(args); err != nil {
		return in.flagError(err, flags, args)
	}
	in.args = parser.Args()
	if in.flags.help {
		in.command = command{run: func(in *invocation, _ context.Context) error { return in.showHelp(name) }}
		return nil
	}
	return in.checkUsage(flags)
}

func (in *invocation) checkUsage(flags []flag) error {
	for _, f := range flags {
		if f.choices != nil && *f.to != "" && !slices.Contains(f.choices, *f.to) {
			return in.misuse("--%s is %q; use %s", f.name, *f.to, either(f.choices))
		}
	}
	switch c := in.command; {
	case len(in.args) < c.min:
		return in.misuse("%s needs an argument: toolctl %s %s", c.name, c.name, c.usage[0])
	case len(in.args) > c.max && c.max != many:
		return in.misuse("unexpected argument %q", in.args[c.max])
	case c.choices != nil && !slices.Contains(c.choices, in.args[0]):
		return in.misuse("unexpected argument %q; use %s", in.args[0], either(c.choices))
	case in.flags.all && len(in.args) > 0:
		return in.misuse("--all means every daemon; leave out either it or the names")
	case in.flags.user != "" && !in.flags.system:
		return in.misuse("--user goes with --system")
	}
	return nil
}

func (in *invocation) flagError(err error, flags []flag, args []string) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return in.misuse("%s", err)
	}
	name, dashes := unknown.GetSpecifiedName(), "--"
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		// A long flag with one dash reads as several short ones, of which some may be known.
		i := slices.IndexFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "-") && strings.HasSuffix(arg, letters) })
		name, dashes = strings.TrimPrefix(args[max(i, 0)], "-"), "-"
	}
	var names []string
	for _, f := range flags {
		names = append(names, f.name)
	}
	problem := in.misuse("unknown flag %s%s", dashes, name)
	if near := manifest.Suggest(name, names); near != "" {
		problem.hint = fmt.Sprintf("did you mean --%s?", near)
	} else if in.command.takesProgram && in.argv == nil {
		problem.hint = `a program and its own flags go after "--"; ` + problem.hint
	}
	return problem
}

// manifestFile returns the manifest that was named, if one was.
func (in *invocation) manifestFile() string {
	if in.flags.config != "" {
		return in.flags.config
	}
	return os.Getenv("TOOLCTL_CONFIG")
}

// lineCount reads -n. A negative count stands for all lines.
func (in *invocation) lineCount(otherwise int) (int, error) {
	switch in.flags.lines {
	case "":
		return otherwise, nil
	case "all":
		return -1, nil
	}
	n, err := strconv.Atoi(in.flags.lines)
	if err != nil || n < 0 {
		return 0, in.misuse(`--lines is %q; give a count, or "all"`, in.flags.lines)
	}
	return n, nil
}

// either lists words as "a, b or c".
func either(words []string) string {
	last := len(words) - 1
	if last < 1 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:last], ", ") + " or " + words[last]
}
