package instance

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/shell"
)

// Program is a Launch made ready for exec.
type Program struct {
	// Spec is the launch's, with what its needs give it filled in.
	Spec toolctl.Spec
	// Argv[0] is absolute, with its links left in place.
	Argv []string
	Env  map[string]string
	// Declared is what the staleKey covers of Env.
	Declared map[string]string
	// Warnings are about the env files.
	Warnings []string
}

// Resolve reads the env files and finds the program. It also checks that a launch is possible.
func (l Launch) Resolve(port int) (Program, error) {
	l.Spec = l.Needs.Expand(l.Spec)
	if info, err := os.Stat(l.Spec.Dir); err != nil || !info.IsDir() {
		return Program{}, fmt.Errorf("the working directory %s is missing; create it, or change dir", l.Spec.Dir)
	}
	argv, own := slices.Clone(l.Spec.Command), merge(l.Spec.Env)
	if port != 0 {
		number := strconv.Itoa(port)
		for name, value := range own {
			own[name] = strings.ReplaceAll(value, "{port}", number)
		}
		for i := range argv {
			argv[i] = strings.ReplaceAll(argv[i], "{port}", number)
		}
		own["PORT"] = number
	}
	program, err := l.environment(own)
	if err != nil {
		return Program{}, err
	}
	env := program.Env
	if argv[0], err = files.LookPath(argv[0], l.Spec.Dir, env["PATH"]); err != nil {
		return Program{}, err
	}
	if text, ok := shell.String(argv); ok {
		rewritten := shell.Exec(text)
		if argv[2] = rewritten.Text; rewritten.Program != "" {
			if _, err := files.LookPath(rewritten.Program, l.Spec.Dir, env["PATH"]); err != nil {
				return Program{}, err
			}
		}
	}
	program.Spec, program.Argv = l.Spec, argv
	return program, nil
}

// environment reads the env files, and puts own on top of them.
func (l Launch) environment(own map[string]string) (Program, error) {
	assignments, err := envfile.Read(l.Spec.EnvFiles...)
	if err != nil {
		return Program{}, err
	}
	below := merge(map[string]string{"PWD": l.Spec.Dir}, l.Base, l.Passed, l.Inherited)
	fromFiles, warnings, err := assignments.Expand(below, own)
	if err != nil {
		return Program{}, err
	}
	declared, err := assignments.Declared(l.Spec.Env)
	return Program{Env: merge(below, fromFiles, own), Declared: declared, Warnings: warnings}, err
}

func merge(layers ...map[string]string) map[string]string {
	env := map[string]string{}
	for _, layer := range layers {
		maps.Copy(env, layer)
	}
	return env
}

// Environ returns variables in the form that exec takes. Later layers win.
func Environ(layers ...map[string]string) []string {
	env := merge(layers...)
	list := make([]string, 0, len(env))
	for _, name := range slices.Sorted(maps.Keys(env)) {
		list = append(list, name+"="+env[name])
	}
	return list
}

// Key returns the staleKey of spec with the given declared environment and
// captured PATH.
func (d Dir) Key(ctx context.Context, spec toolctl.Spec, declared map[string]string, path string) stalekey.Key {
	return stalekey.Compute(ctx, d.KeyInput(spec, declared, path))
}

// KeyInput returns what [Dir.Key] is computed from.
func (d Dir) KeyInput(spec toolctl.Spec, declared map[string]string, path string) stalekey.Input {
	return stalekey.Input{Spec: spec, Env: declared, Path: path, Cache: d.Hashes()}
}
