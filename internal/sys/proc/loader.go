package proc

import (
	"fmt"
	"slices"
	"strings"
)

// macOS removes the loader's variables, DYLD_*, from the environment of each of
// its own programs. /bin/sh is one, but it can set them for what it runs.

func isLoaderVariable(name string) bool {
	return strings.HasPrefix(name, "DYLD_") && strings.Trim(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_") == ""
}

// KeepLoaderVariables changes a command of the form "/bin/sh -c SCRIPT" so that its
// script has the DYLD_ variables of env. It returns any other as it is.
func KeepLoaderVariables(path string, argv, env []string) (newArgv, newEnv []string) {
	if path != "/bin/sh" || len(argv) < 3 || argv[1] != "-c" {
		return argv, env
	}
	script, env := restoreLoaderVariables(env)
	return slices.Concat(argv[:2], []string{script + argv[2]}, argv[3:]), env
}

// restoreLoaderVariables renames the DYLD_ variables, and returns the start of a
// script that gives them their names back.
func restoreLoaderVariables(env []string) (script string, renamed []string) {
	renamed = slices.Clone(env)
	for i, entry := range env {
		if name, _, _ := strings.Cut(entry, "="); isLoaderVariable(name) {
			renamed[i] = hidden + entry
			script += fmt.Sprintf(`export %[1]s="$%[2]s%[1]s"; unset %[2]s%[1]s; `, name, hidden)
		}
	}
	return script, renamed
}

// LosesLoaderVariables returns a DYLD_ variable of env that macOS would keep from a
// program, and the system program that causes that: the program itself, or the
// interpreter of a script. Both are empty if all arrive.
func LosesLoaderVariables(program string, env []string) (variable, systemProgram string) {
	for _, entry := range env {
		name, _, _ := strings.Cut(entry, "=")
		if !isLoaderVariable(name) {
			continue
		}
		for _, path := range []string{program, interpreter(firstBytes(program))} {
			if isSystemProgram(path) {
				return name, path
			}
		}
	}
	return "", ""
}

func isSystemProgram(path string) bool {
	return !strings.HasPrefix(path, "/usr/local/") &&
		slices.ContainsFunc([]string{"/bin/", "/sbin/", "/usr/", "/System/"}, func(dir string) bool { return strings.HasPrefix(path, dir) })
}
