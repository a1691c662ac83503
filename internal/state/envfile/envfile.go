// Package envfile reads dotenv files. docs/manifest.md describes their syntax.
//
// Values may be secrets, so errors and warnings quote none.
package envfile

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
)

// Files are the assignments of some env files, in order.
type Files []assignment

// Read parses env files.
func Read(paths ...string) (all Files, err error) {
	for _, path := range paths {
		text, err := textfile.Read(path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("env file %s: %w; create it, or remove it from env_file", path, fs.ErrNotExist)
		} else if err != nil {
			return nil, fmt.Errorf("env file %s: %w", path, errors.Unwrap(err))
		}
		more, err := parse(path, text)
		if err != nil {
			return nil, err
		}
		all = append(all, more...)
	}
	return all, nil
}

// Declared reads a Spec's EnvFiles, and returns [Files.Declared].
func Declared(spec toolctl.Spec) (map[string]string, error) {
	files, err := Read(spec.EnvFiles...)
	if err != nil {
		return nil, err
	}
	return files.Declared(spec.Env)
}

// Declared returns what the staleKey covers of the files, with env on top. The
// map is the caller's to change.
//
// Values are not expanded, because older versions of toolctl recorded them so.
// A value that contains "${" has a second entry, named "${NAME}", which is
// expanded from the files and env alone.
func (f Files) Declared(env map[string]string) (map[string]string, error) {
	expanded, _, err := f.Expand(nil, env)
	if err != nil {
		return nil, err
	}
	declared := map[string]string{}
	for _, a := range f {
		declared[a.name] = a.written
	}
	for name, value := range expanded {
		if _, replaced := env[name]; !replaced && strings.Contains(declared[name], "${") {
			declared["${"+name+"}"] = value
		}
	}
	maps.Copy(declared, env)
	return declared, nil
}

// HasReferences reports whether the files can be read and use "${" outside single
// quotes, which older versions of toolctl pass on as text.
func HasReferences(paths []string) bool {
	files, _ := Read(paths...) // a launch reports the error
	return slices.ContainsFunc(files, func(a assignment) bool { return strings.Contains(a.template, "${") })
}

// IsShellName reports whether every shell passes on a variable of that name.
func IsShellName(name string) bool { return name != "" && nameLength(name) == len(name) }

// nameLength measures the shell variable name that text starts with.
func nameLength(text string) int {
	if text == "" || !strings.Contains(letters, text[:1]) {
		return 0
	}
	return len(text) - len(strings.TrimLeft(text, letters+"0123456789"))
}
