package cli

import (
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"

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

func TestHelpFitsAndHasExamples(t *testing.T) {
	pages := []string{overview(screen{})}
	for _, c := range listedCommands() {
		if pages = append(pages, c.help(screen{})); len(c.examples) == 0 {
			t.Errorf("%s has no example", c.name)
		}
		for _, e := range c.examples {
			if line, ok := strings.CutPrefix(e.line, "toolctl "); ok && !strings.ContainsAny(line, "|&>") {
				if err := (&invocation{console: &console{}}).parse(strings.Fields(line)); err != nil {
					t.Errorf("%s: %v", e.line, err)
				}
			}
		}
	}
	for line := range strings.SplitSeq(strings.Join(pages, ""), "\n") {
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

func TestTameKeepsColoursAlone(t *testing.T) {
	const line = "\x1b[1;31mred\tand\x1b[2J"
	if got := tame(line, true); !strings.HasPrefix(got, "\x1b[1;31mred\tand\\") || !strings.HasSuffix(got, "[2J\x1b[0m") {
		t.Errorf("with colours: %q", got)
	}
	if got := tame(line, false); !strings.HasPrefix(got, "red\tand\\") {
		t.Errorf("without colours: %q", got)
	}
}

func FuzzTame(f *testing.F) {
	for _, seed := range []string{"plain", "\x1b]0;title\a", "\x1b[31m\x1b[", "\x9b2J\r\b", "\x1b\x1b[m\t"} {
		f.Add(seed)
	}
	colours := regexp.MustCompile("\x1b\\[[0-9;:]*m|\t")
	f.Fuzz(func(t *testing.T, line string) {
		if got := tame(line, true); slices.ContainsFunc([]rune(colours.ReplaceAllString(got, "")), unicode.IsControl) {
			t.Errorf("tame(%q) = %q", line, got)
		}
	})
}
