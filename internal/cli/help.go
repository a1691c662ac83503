package cli

import (
	"context"
	"fmt"
	"runtime/debug"
	"strings"
)

// version is set by a package's build, with -ldflags -X.
var version string

const (
	tagline   = "run background daemons under systemd, launchd or neither"
	helpWidth = 79
)

func (in *invocation) printVersion(context.Context) error {
	v := version
	if info, ok := debug.ReadBuildInfo(); ok && v == "" {
		v = info.Main.Version
	}
	in.result("toolctl %s", strings.TrimPrefix(v, "v"))
	return nil
}

func (in *invocation) showHelp(name string) error {
	if name == "" {
		in.print(overview(in.stdout()))
		return nil
	}
	c, err := findCommand(name)
	if err == nil {
		in.print(c.help(in.stdout()))
	}
	return err
}

func overview(s screen) string {
	var b strings.Builder
	fmt.Fprintf(&b, "toolctl: %s\n\n%s toolctl COMMAND [NAME...] [FLAG...]\n", tagline, s.paint(bold, "Usage:"))
	for _, g := range groups() {
		fmt.Fprintf(&b, "\n%s\n", s.paint(bold, g.title+":"))
		for _, c := range g.commands() {
			if !c.hidden {
				fmt.Fprintf(&b, "  %-12s%s\n", c.name, c.summary)
			}
		}
	}
	b.WriteString("\nNew here? Run \"toolctl init\", then \"toolctl start\".\n\"toolctl --version\" prints the version.\n")
	return b.String()
}

// synopses returns each form of the command.
func (c command) synopses() []string {
	if len(c.usage) == 0 {
		return []string{"toolctl " + c.name}
	}
	var all []string
	for _, form := range c.usage {
		all = append(all, "toolctl "+c.name+" "+form)
	}
	return all
}

func (c command) paragraphs() []string {
	all := strings.Split(c.about, "\n")
	if c.alias != "" {
		all = append(all, fmt.Sprintf("%q is another name for it.", c.alias))
	}
	return all
}

func (f flag) synopsis() string {
	return strings.TrimSpace(strings.Join(f.spellings(), ", ") + " " + f.value)
}

func (c command) help(s screen) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s.\n\n%s %s\n", c.summary, s.paint(bold, "Usage:"), strings.Join(c.synopses(), "\n       "))
	for _, paragraph := range c.paragraphs() {
		fmt.Fprintf(&b, "\n%s\n", wrap(paragraph, "", "", helpWidth))
	}
	fmt.Fprintf(&b, "\n%s\n", s.paint(bold, "Flags:"))
	for _, f := range new(flagValues).flagsOf(c) {
		b.WriteString(wrap(f.usage, fmt.Sprintf("  %-17s", f.synopsis()), strings.Repeat(" ", 19), helpWidth) + "\n")
	}
	if len(c.examples) > 0 {
		fmt.Fprintf(&b, "\n%s\n", s.paint(bold, "Examples:"))
	}
	for _, e := range c.examples {
		fmt.Fprintf(&b, "  %s\n  %s\n", s.paint(dim, "# "+e.does), e.line)
	}
	return b.String()
}
