package cli

import (
	"cmp"
	"os"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"
)

// flagValues holds the flags of every command.
type flagValues struct {
	armSystem, resident bool // of the wake command

	all, dryRun, entry, follow, goPackage, help, ifStale, json, kill, lazy, spawn, system, usage, version, watch bool

	as, backend, config, lines, log, out, port, ready, socket, target, user string
}

// optionFlag is a flag with a value, and what the help and the completions say of it.
type optionFlag struct {
	*cli.StringFlag
	placeholder string
	choices     []string // its values, if they are few
}

// toggle makes a flag without a value. Its other names follow the first, after spaces.
func toggle(to *bool, names, usage string) cli.Flag {
	all := strings.Fields(names)
	return &cli.BoolFlag{Name: all[0], Aliases: all[1:], Usage: usage, Destination: to}
}

func option(to *string, names, placeholder, usage string, choices ...string) cli.Flag {
	all := strings.Fields(names)
	return &optionFlag{&cli.StringFlag{Name: all[0], Aliases: all[1:], Usage: usage, Destination: to}, placeholder, choices}
}

// common returns the flags that every command has.
func (v *flagValues) common() []cli.Flag {
	return []cli.Flag{option(&v.config, "config", "FILE", "Use this manifest in place of the nearest."), toggle(&v.help, "help h", "Show the help.")}
}

// manifestFile returns the manifest that was named, if one was.
func (in *invocation) manifestFile() string {
	return cmp.Or(in.flags.config, os.Getenv("TOOLCTL_CONFIG"))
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
