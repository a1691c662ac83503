package cli

import (
	"context"
	"embed"
	"io"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"text/template"

	"github.com/urfave/cli/v2"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
)

// version is set by a package's build, with -ldflags -X.
var version string

//go:embed templates completions
var assets embed.FS

func (in *invocation) printVersion(context.Context) error {
	v := version
	if info, ok := debug.ReadBuildInfo(); ok && v == "" {
		v = info.Main.Version
	}
	in.result("toolctl %s", strings.TrimPrefix(v, "v"))
	return nil
}

// topLevel is what runs without a command.
func (in *invocation) topLevel(ctx context.Context) error {
	if in.flags.version {
		return in.printVersion(ctx)
	}
	in.writeErr(renderTemplate(in.stderr(), "overview.tmpl", in.app))
	return exitUsage
}

func (in *invocation) help(context.Context) error { return in.showHelp(strings.Join(in.args, "")) }

func (in *invocation) showHelp(name string) error {
	c := cli.NewContext(in.app, nil, nil)
	if name == "" {
		return cli.ShowAppHelp(c)
	}
	if name == "manifest" {
		in.print(renderTemplate(in.stdout(), "manifest.tmpl", manifest.Reference()))
		return nil
	}
	if _, err := in.findCommand(name); err != nil {
		return err
	}
	return cli.ShowCommandHelp(c, name)
}

// printTemplate is the library's HelpPrinter. It is given a template's file name.
func (in *invocation) printTemplate(_ io.Writer, name string, data any) {
	in.print(renderTemplate(in.stdout(), name, data))
}

func renderTemplate(s screen, name string, data any) string {
	var b strings.Builder
	t := template.Must(template.New(name).Funcs(template.FuncMap{
		"bold":     func(words string) string { return s.paint(bold, words) },
		"dim":      func(words string) string { return s.paint(dim, words) },
		"markdown": strings.NewReplacer("*", `\*`, "$", `\$`, "~", `\~`).Replace,
		"ownFlags": func(c *cli.Command) []cli.Flag { return c.Flags[:len(c.Flags)-len(new(flagValues).common())] },
		"common":   new(flagValues).common,
		"synopses": synopses, "paragraphs": paragraphs, "spelling": spelling,
		"wrap": wrap, "join": strings.Join, "lines": strings.Lines, "trim": strings.TrimSpace, "hasPrefix": strings.HasPrefix,
	}).ParseFS(assets, "templates/"+name))
	if err := t.Execute(&b, data); err != nil {
		panic(err) // the templates are built in, and tests render each
	}
	return b.String()
}

// synopses returns each form of the command.
func synopses(c *cli.Command) (all []string) {
	for form := range strings.SplitSeq(c.ArgsUsage, "\n") {
		all = append(all, strings.TrimSpace(app+" "+c.Name+" "+form))
	}
	return all
}

func paragraphs(c *cli.Command) []string {
	all := strings.Split(c.Description, "\n")
	var names []string
	for _, name := range c.Aliases {
		names = append(names, strconv.Quote(name))
	}
	if len(names) > 0 {
		all = append(all, "You can also type "+either(names)+".")
	}
	return all
}

// spelling writes a flag as "-n, --lines N".
func spelling(f cli.Flag) string {
	names := f.Names()
	slices.SortStableFunc(names, func(a, b string) int { return min(len(a), 2) - min(len(b), 2) })
	var placeholder string
	if option, ok := f.(*optionFlag); ok {
		placeholder = " " + option.placeholder
	}
	return cli.FlagNamePrefixer(names, "") + placeholder
}
