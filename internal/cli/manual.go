package cli

import (
	"context"
	"strings"
)

func (in *invocation) manual(context.Context) error {
	page := renderTemplate(screen{}, "manual.md.tmpl", in.app)
	if in.args[0] == "man" {
		page = manPage(in.app.Usage, page)
	}
	in.print(page)
	return nil
}

// manPage converts the little Markdown that the manual uses. A Markdown library
// would slow every command's start-up. The page has no date, so that builds are
// reproducible.
func manPage(tagline, markdown string) string {
	escape := strings.NewReplacer("`", "", `\*`, "*", `\$`, "$", `\~`, `\(ti`, `\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, `"`, `\(dq`).Replace
	page := ".TH TOOLCTL 1 \"\" toolctl \"User Commands\"\n.nh\n.ad l\n.SH NAME\ntoolctl \\- " + tagline +
		"\n.SH SYNOPSIS\n.B toolctl\nCOMMAND [NAME...] [FLAG...]\n.SH DESCRIPTION\n"
	for _, block := range strings.Split(strings.TrimSpace(markdown), "\n\n")[2:] { // after the comment and the title
		lines := strings.Split(block, "\n")
		switch title, isTitle := strings.CutPrefix(block, "## "); {
		case isTitle && title == strings.ToLower(title):
			page += ".SS " + title + "\n"
		case isTitle:
			page += `.SH "` + strings.ToUpper(title) + "\"\n"
		case strings.HasPrefix(block, "| Command |"):
			page += ".SH COMMANDS\n"
		case strings.HasPrefix(block, "|"):
			for _, row := range lines[2:] {
				term, meaning, _ := strings.Cut(strings.Trim(row, "| "), " | ")
				page += ".TP\n.B " + escape(term) + "\n\\&" + escape(meaning) + "\n"
			}
		case lines[0] == "```text":
			page += ".B " + strings.ReplaceAll(escape(strings.Join(lines[1:len(lines)-1], "\n")), "\n", "\n.br\n.B ") + "\n"
		case lines[0] == "```sh":
			page += ".PP\n.RS 4\n" + strings.ReplaceAll(escape(strings.Join(lines[1:len(lines)-1], "\n")), "\n", "\n.br\n") + "\n.RE\n"
		default:
			page += ".PP\n\\&" + escape(strings.Join(lines, " ")) + "\n"
		}
	}
	return page + ".SH \"SEE ALSO\"\n.BR systemctl (1),\n.BR journalctl (1),\n.BR launchctl (1)\n"
}
