package systemd

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/units"
)

// Installed finds a daemon's installed unit without asking the manager.
func Installed(spec toolctl.Spec) (backend.Installation, bool) {
	unit := units.Name(spec)
	for _, dir := range unitDirs() {
		path := filepath.Join(dir, unit)
		content, err := readUnit(path)
		if err != nil {
			continue
		}
		info, err := os.Lstat(path)
		return backend.Installation{
			Unit: unit, Path: path, Instance: instanceOf(content, files.Home()),
			Ours: err == nil && info.Mode().IsRegular() && isOurs(content),
		}, true
	}
	return backend.Installation{}, false
}

// unitDirs returns where the user's units may be. The manager need not share
// the caller's XDG_CONFIG_HOME.
func unitDirs() (dirs []string) {
	for _, config := range []string{os.Getenv("XDG_CONFIG_HOME"), filepath.Join(files.Home(), ".config")} {
		if filepath.IsAbs(config) {
			dirs = append(dirs, filepath.Join(config, "systemd", "user"))
		}
	}
	return slices.Compact(dirs)
}

// glob matches a pattern below dir, whose own name is taken literally.
func glob(dir, pattern string) []string {
	paths, _ := fs.Glob(os.DirFS(dir), pattern) // the patterns are our own
	for i, path := range paths {
		paths[i] = filepath.Join(dir, path)
	}
	return paths
}

// readUnit returns a unit's text. Anything but a regular file, such as the
// /dev/null of a masked unit, has none.
func readUnit(path string) (string, error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return "", err
	}
	content, _, err := files.Read(path, 16<<20)
	return string(content), err
}

// isOurs looks only at the start of the first line, whose advice may change.
func isOurs(content string) bool { return strings.HasPrefix(content, "# Written by toolctl") }

// listValues returns the words that a list directive adds up to. An empty
// value clears the list.
func listValues(content, key string, split func(string) []string) (words []string) {
	for line := range strings.Lines(content) {
		name, value, ok := strings.Cut(line, "=")
		if !ok || strings.TrimSpace(name) != key {
			continue
		}
		if value = strings.Trim(value, " \t\r\n"); value == "" {
			words = nil
		}
		words = append(words, split(value)...)
	}
	return words
}

// instanceOf returns the state directory that a unit carries. It is empty
// if that takes a specifier other than %h to tell.
func instanceOf(content, home string) string {
	var written string
	for _, assignment := range listValues(content, "Environment", splitWords) {
		if value, ok := strings.CutPrefix(assignment, instance.EnvInstance+"="); ok {
			written = value
		}
	}
	if strings.Contains(strings.NewReplacer("%%", "", "%h", "").Replace(written), "%") {
		return ""
	}
	return strings.NewReplacer("%%", "%", "%h", home).Replace(written)
}

// splitWords splits a value at spaces, and undoes quotes and C escapes.
func splitWords(value string) (words []string) {
	var word []byte
	var quote byte
	for value != "" {
		c, rest := value[0], value[1:]
		switch {
		case c == '\\' && rest != "":
			if r, wide, tail, err := strconv.UnquoteChar(value, '"'); err != nil {
				word, rest = append(word, rest[0]), rest[1:]
			} else if rest = tail; wide {
				word = append(word, string(r)...)
			} else {
				word = append(word, byte(r))
			}
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case quote == 0 && (c == ' ' || c == '\t'):
			words, word = append(words, string(word)), nil
		default:
			word = append(word, c)
		}
		value = rest
	}
	return append(words, string(word))
}

// SystemTimer returns the path of a task's timer among the system's units.
func SystemTimer(spec toolctl.Spec) string {
	return "/etc/systemd/system/" + units.TimerName(units.Name(spec))
}
