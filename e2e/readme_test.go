package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// readmeBlock returns the README's first code block in a language.
func readmeBlock(language string) string {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(filepath.Join(testenv.Root(), "README.md")))), "```"+language+"\n")
	block, _, _ := strings.Cut(rest, "```")
	return block
}

// comparableSession removes what differs between runs, such as the order of a command's lines.
// Pids and ports are numbered, so that one that stays the same still shows as such.
func comparableSession(session string) string {
	for _, mask := range [][2]string{{`(?m)^toolctl: \w+: waiting .*\n`, ""}, {` +`, " "}, {`/\S+/demo/`, ""}, {` \d+[sm]\w* `, " SINCE "}, {`detached`, "systemd"}} {
		session = regexp.MustCompile(mask[0]).ReplaceAllString(session, mask[1])
	}
	commands := strings.Split(session, "$ ")
	for i, command := range commands {
		commands[i] = strings.Join(slices.Sorted(strings.Lines(command)), "")
	}
	seen := map[string]int{}
	return regexp.MustCompile(`(pid|ready) \d+|127\.0\.0\.1:\d+`).ReplaceAllStringFunc(strings.Join(commands, "$ "), func(found string) string {
		word, number, _ := strings.Cut(strings.Replace(found, ":", " ", 1), " ")
		if seen[number] == 0 {
			seen[number] = len(seen) + 1
		}
		return word + " #" + strconv.Itoa(seen[number])
	})
}

func TestReadmeSession(t *testing.T) {
	testenv.Need(t, "go")
	on(t, []backend{detached, transient}, func(w *world) {
		w.check(warmGoCache())
		w.setenv("PATH="+os.Getenv("PATH"), "HOME="+os.Getenv("HOME"))
		got := w.expect(capture(w.command(filepath.Join(testenv.Root(), "scripts", "readme-session"), w.toolctl)), 0).stdout
		if want := readmeBlock("console"); comparableSession(got) != comparableSession(want) {
			w.Errorf("the session went\n%s\nand the README shows\n%s", got, want)
		}
		if manifest := must(os.ReadFile(filepath.Join(testenv.Root(), "examples", "demo", "toolctl.toml"))); string(manifest) != readmeBlock("toml") {
			w.Errorf("the README does not show the demo's manifest:\n%s", manifest)
		}
	})
}
