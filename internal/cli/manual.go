package cli

import (
	"context"
	"fmt"
	"strings"
)

const introduction = "toolctl runs the daemons that a toolctl.toml declares, or any command, as systemd user units, launchd jobs or detached processes. " +
	"It finds the manifest by walking up from the current directory; the user's own daemons are declared in ~/.config/toolctl. " +
	"Flags may come before or after names. Results go to stdout, and all else to stderr. " +
	"An interrupt ends an operation in a known state, and says which; a second one exits at once."

// section is a part of the manual that defines terms.
type section struct {
	title, about, term string
	entries            [][2]string
}

func reference() []section {
	var common [][2]string
	for _, f := range new(flagValues).flagsOf(command{}) {
		common = append(common, [2]string{f.synopsis(), f.usage})
	}
	return []section{{"Common flags", "Every command takes these.", "Flag", common}, {
		"Exit status", "A command that acts on several daemons goes on past a failure, and then exits with that failure's status.", "Status", [][2]string{
			{"0", "Done."},
			{"1", "Failed, or interrupted."},
			{"2", "Bad usage, a bad manifest or an unknown name."},
			{"3", "status NAME: it is neither ready nor listening. stale NAME: it is stale."},
		},
	}, {
		"JSON", "status and stale print an array with one object for each daemon. Fields without a value are left out. " +
			"history prints objects with time, state, reason and pid; doctor prints objects with check, level (ok, warning or problem), message and fix.", "Field", [][2]string{
			{"name", "The daemon's name."},
			{"scope", `"user", or the project's directory.`},
			{"state", "stopped, listening (sockets armed, no program), starting, ready, degraded, unresponsive, restarting, stopping, failed or incompatible."},
			{"reason", "How it came to be in this state."},
			{"status_text", "The last STATUS= line that it sent."},
			{"pid", "The program's process."},
			{"keeper_pid", "The process that hosts the program."},
			{"backend", "detached, systemd or launchd."},
			{"backend_reason", "Why that backend was taken."},
			{"unit", "The service unit, or the launchd label."},
			{"installed", "true or false."},
			{"port", "The port that the program was given, as a number."},
			{"sockets", "An object from each socket's name to its address."},
			{"stale", "fresh, stale or unknown."},
			{"stale_reasons", "An array of sentences."},
			{"version", "A native daemon's version."},
			{"contract", "A native daemon's contract: major and minor."},
			{"since", "When it entered this state, in RFC 3339."},
			{"restarts", "How often it was restarted after a crash."},
			{"last_exit", "How the last run ended."},
		},
	}, {
		"Environment", "A flag wins over a variable. Times are written like 500ms or 5s.", "Variable", [][2]string{
			{"TOOLCTL_CONFIG", "The manifest, as --config names it."},
			{"TOOLCTL_BACKEND", "The backend, as --backend names it."},
			{"TOOLCTL_STATE_DIR", "Holds locks, records and logs, under toolctl/. The default is $XDG_STATE_HOME, or ~/.local/state."},
			{"TOOLCTL_HANDSHAKE_TIMEOUT", "How long a daemon has to answer before it counts as unresponsive. The default is 2s."},
			{"TOOLCTL_LOCK_TIMEOUT", "How long to wait for other operations on a daemon. The default is its start_timeout and stop_timeout, and 30s more."},
			{"TOOLCTL_KILL_TIMEOUT", "How long a killed process has to exit. The default is 5s."},
			{"TOOLCTL_MANAGER_TIMEOUT", "How long the service manager has to answer. The default is 30s."},
			{"XDG_CONFIG_HOME", "Holds the user's manifests, toolctl/toolctl.toml and toolctl/conf.d/*.toml. The default is ~/.config."},
			{"NO_COLOR", "Turns colours off."},
			{"TOOLCTL_INSTANCE, TOOLCTL_MANAGER, TOOLCTL_SPAWN, TOOLCTL_FDS, TOOLCTL_ORIGIN, TOOLCTL_REVISION", "Set by toolctl for the processes that it launches. Leave them alone."},
		},
	}}
}

func (in *invocation) manual(context.Context) error {
	if in.args[0] == "man" {
		in.print(manPage())
	} else {
		in.print(markdown())
	}
	return nil
}

func (c command) ownFlags() (entries [][2]string) {
	if c.flags != nil {
		for _, f := range c.flags(new(flagValues)) {
			entries = append(entries, [2]string{f.synopsis(), f.usage})
		}
	}
	return entries
}

func markdown() string {
	var b strings.Builder
	prose := strings.NewReplacer("*", `\*`, "$", `\$`, "~", `\~`).Replace
	paragraph := func(s string) { fmt.Fprintf(&b, "\n%s\n", wrap(prose(s), "", "", 120)) }
	table := func(term string, entries [][2]string) {
		if len(entries) > 0 {
			fmt.Fprintf(&b, "\n| %s | Meaning |\n|---|---|\n", term)
		}
		for _, e := range entries {
			fmt.Fprintf(&b, "| `%s` | %s |\n", e[0], prose(e[1]))
		}
	}
	b.WriteString("<!-- Generated: go run ./cmd/toolctl manual markdown > docs/commands.md -->\n\n# Commands\n")
	paragraph(introduction)
	b.WriteString("\n| Command | Does |\n|---|---|\n")
	for _, c := range listedCommands() {
		fmt.Fprintf(&b, "| [`%[1]s`](#%[1]s) | %s |\n", c.name, c.summary)
	}
	for _, c := range listedCommands() {
		fmt.Fprintf(&b, "\n## %s\n\n```text\n%s\n```\n", c.name, strings.Join(c.synopses(), "\n"))
		for _, p := range c.paragraphs() {
			paragraph(p)
		}
		table("Flag", c.ownFlags())
		b.WriteString("\n```sh\n")
		for _, e := range c.examples {
			fmt.Fprintf(&b, "# %s\n%s\n", e.does, e.line)
		}
		b.WriteString("```\n")
	}
	for _, s := range reference() {
		fmt.Fprintf(&b, "\n## %s\n", s.title)
		paragraph(s.about)
		table(s.term, s.entries)
	}
	return b.String()
}

// manPage carries no date, so that builds are reproducible.
func manPage() string {
	var b strings.Builder
	escape := strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, `"`, `\(dq`).Replace
	line := func(macro, s string) { fmt.Fprintf(&b, "%s\n\\&%s\n", macro, escape(s)) }
	list := func(entries [][2]string) {
		for _, e := range entries {
			line(".TP\n.B "+escape(e[0]), e[1])
		}
	}
	b.WriteString(".TH TOOLCTL 1 \"\" toolctl \"User Commands\"\n.nh\n.ad l\n.SH NAME\ntoolctl \\- " + tagline + "\n")
	line(".SH SYNOPSIS\n.B toolctl", "COMMAND [NAME...] [FLAG...]")
	line(".SH DESCRIPTION", introduction)
	b.WriteString(".SH COMMANDS\n")
	for _, c := range listedCommands() {
		fmt.Fprintf(&b, ".SS %s\n", c.name)
		for _, synopsis := range c.synopses() {
			fmt.Fprintf(&b, ".B %s\n.br\n", escape(synopsis))
		}
		for _, p := range c.paragraphs() {
			line(".PP", p)
		}
		list(c.ownFlags())
		for _, e := range c.examples {
			line(".PP", e.does)
			line(".RS 4", "$ "+e.line)
			b.WriteString(".RE\n")
		}
	}
	for _, s := range reference() {
		line(`.SH "`+strings.ToUpper(s.title)+`"`, s.about)
		list(s.entries)
	}
	b.WriteString(".SH \"SEE ALSO\"\n.BR systemctl (1),\n.BR journalctl (1),\n.BR launchctl (1)\n")
	return b.String()
}
