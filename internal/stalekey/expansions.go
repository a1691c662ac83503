package stalekey

import (
	"maps"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// isExpansion reports whether a name in Input.Env is of the form "${NAME}". Such
// an entry holds the value of NAME with the references to declared variables expanded.
func isExpansion(name string) bool { return strings.HasPrefix(name, "${") }

// expandedEnv returns the declared variables as the program gets them, for finding
// files. The references that are left in an expansion are to captured variables.
func (in Input) expandedEnv() map[string]string {
	env := maps.Clone(in.Env)
	for name, value := range in.Env {
		if isExpansion(name) {
			delete(env, name)
			env[name[2:len(name)-1]] = strings.NewReplacer("${PATH}", in.Path, "${HOME}", files.Home(), "${PWD}", in.Spec.Dir).Replace(value)
		}
	}
	return env
}

// HasSum reports whether a daemon that has recorded this sum is known to have the
// same key. A sum does not cover expansions, so for those only [Compare] can tell.
func (k Key) HasSum(sum string) bool {
	return k.Sum != "" && k.Sum == sum && !slices.ContainsFunc(k.Parts, func(p Part) bool { return p.Expanded != "" })
}
