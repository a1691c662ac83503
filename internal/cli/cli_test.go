package cli

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func TestCommandsPageIsCurrent(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "commands.md"))
	if err != nil || string(page) != markdown() {
		t.Fatalf("run: go run ./cmd/toolctl manual markdown > docs/commands.md (%v)", err)
	}
}

func TestManualHasEveryFieldAndVariable(t *testing.T) {
	manual := markdown()
	for field := range reflect.TypeFor[supervisor.Status]().Fields() {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); !strings.Contains(manual, "| `"+name+"` |") {
			t.Errorf("the JSON field %s is missing", name)
		}
	}
	variable := regexp.MustCompile(`"(TOOLCTL_[A-Z_]+)"`)
	for _, dir := range []string{"internal", "supervisor", "daemon", "units", "launchd"} {
		err := filepath.WalkDir(filepath.Join(testenv.Root(), dir), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || filepath.Ext(path) != ".go" || strings.Contains(strings.TrimPrefix(path, testenv.Root()), "test") {
				return err
			}
			source, err := os.ReadFile(path)
			for _, match := range variable.FindAllSubmatch(source, -1) {
				if !strings.Contains(manual, string(match[1])) {
					t.Errorf("%s, of %s, is missing", match[1], path)
				}
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

func newInvocation() *invocation {
	in := &invocation{console: &console{}}
	in.app = in.newApp()
	return in
}

func markdown() string { return renderTemplate(screen{}, "manual.md.tmpl", newInvocation().app) }

// parse runs a command line up to the command's own work.
func parse(line string) (*invocation, error) {
	in := newInvocation()
	for _, c := range in.app.Commands {
		c.Action = in.action(func(context.Context) error { return nil }, defaultSignals)
	}
	return in, in.execute(strings.Fields(line))
}

func TestSpellings(t *testing.T) {
	for _, line := range []string{
		"logs -f -n 5 a b", "logs a -f b --lines 5", "logs -fn5 a b", "logs a b -fn 5", "logs a -fn=5 b", "-f logs --lines=5 a b",
		"logs a --tail 5 b -f", "logs -n 1 --lines 5 -f --follow a b", "logs --follow=true -n5 a -- b", "logs -f=false a -fn5 b",
	} {
		in, err := parse(line)
		if err != nil || in.flags != (flagValues{follow: true, lines: "5"}) || !slices.Equal(in.args, []string{"a", "b"}) {
			t.Errorf("%s: %v, %+v, %q", line, err, in.flags, in.args)
		}
	}
	in, err := parse("--config -x start help --ready=log:a=b -- sh -c -- --help")
	if err != nil || in.flags != (flagValues{config: "-x", ready: "log:a=b"}) || !slices.Equal(in.args, []string{"help"}) || len(in.argv) != 4 {
		t.Errorf("%v, %+v, %q, %q", err, in.flags, in.args, in.argv)
	}
	if in, err := parse("logs -- -f"); err != nil || in.flags.follow || !slices.Equal(in.args, []string{"-f"}) {
		t.Errorf("%v, %+v, %q", err, in.flags, in.args)
	}
	for _, line := range []string{"logs -n", "logs a --lines", "logs -fx", "logs ---", "logs --=", "logs -=", "status --json=maybe", "-- start", "doctor a"} {
		if _, err := parse(line); err == nil || statusFor(err) != exitUsage {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestHelpFitsAndHasExamples(t *testing.T) {
	a := newInvocation().app
	pages := renderTemplate(screen{}, "overview.tmpl", a)
	keys := renderTemplate(screen{}, "manifest.tmpl", manifest.Reference())
	for _, key := range manifest.Reference() {
		if strings.Count(keys, "\n  "+key.Name+" = "+key.Values+"\n") != 1 || key.Values == "" {
			t.Errorf("the help does not have the key %s once", key.Name)
		}
	}
	pages += keys
	for _, c := range a.VisibleCommands() {
		if pages += renderTemplate(screen{}, "command.tmpl", c); c.UsageText == "" {
			t.Errorf("%s has no example", c.Name)
		}
		for example := range strings.Lines(c.UsageText) {
			if line, ok := strings.CutPrefix(example, "toolctl "); ok && !strings.ContainsAny(line, "|&>") {
				if _, err := parse(line); err != nil {
					t.Errorf("%s: %v", example, err)
				}
			}
		}
	}
	for line := range strings.SplitSeq(pages, "\n") {
		if len(line) > 80 {
			t.Errorf("wider than 80 columns: %s", line)
		}
	}
}

func TestTable(t *testing.T) {
	for _, test := range []struct {
		screen screen
		want   string
	}{
		{screen{}, "NAME  PID  ADDRESS\nweb   -    /a/very/long/path.sock\n"},
		{screen{width: 20}, "NAME  ADDRESS\nweb   /a/very/long/…\n  a note of several\n    words\n"},
		{screen{width: 80, colour: true}, "\x1b[1mNAME\x1b[0m  \x1b[1mADDRESS\x1b[0m\n\x1b[32mweb\x1b[0m   /a/very/long/path.sock\n\x1b[2m  a note of several words\x1b[0m\n"},
	} {
		rows := []row{{cells: []cell{{"web", green}, {}, {text: "/a/very/long/path.sock"}}, notes: []string{"a note of several words"}}}
		if got := test.screen.table([]string{"NAME", "PID", "ADDRESS"}, rows); got != test.want {
			t.Errorf("%+v: got %q, want %q", test.screen, got, test.want)
		}
	}
}

func TestSanitizeKeepsOnlyColours(t *testing.T) {
	const line = "\x1b[1;31mred\tand\x1b[2J"
	if got := sanitize(line, true); !strings.HasPrefix(got, "\x1b[1;31mred\tand\\") || !strings.HasSuffix(got, "[2J\x1b[0m") {
		t.Errorf("with colours: %q", got)
	}
	if got := sanitize(line, false); !strings.HasPrefix(got, "red\tand\\") {
		t.Errorf("without colours: %q", got)
	}
}

func FuzzSanitize(f *testing.F) {
	for _, seed := range []string{"plain", "\x1b]0;title\a", "\x1b[31m\x1b[", "\x9b2J\r\b", "\x1b\x1b[m\t"} {
		f.Add(seed)
	}
	colours := regexp.MustCompile("\x1b\\[[0-9;:]*m|\t")
	f.Fuzz(func(t *testing.T, line string) {
		if got := sanitize(line, true); slices.ContainsFunc([]rune(colours.ReplaceAllString(got, "")), unicode.IsControl) {
			t.Errorf("sanitize(%q) = %q", line, got)
		}
	})
}
