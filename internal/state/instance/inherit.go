package instance

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// managerVariables are those that any program gets from its service manager. They
// say where things are, so they are not part of the key. A name may end in "*".
var managerVariables = []string{
	"RUNTIME_DIRECTORY", "STATE_DIRECTORY", "CACHE_DIRECTORY", "LOGS_DIRECTORY", "CONFIGURATION_DIRECTORY", "CREDENTIALS_DIRECTORY",
	"MEMORY_PRESSURE_WATCH", "MEMORY_PRESSURE_WRITE",
	"LOCALE_ARCHIVE", "LOCALE_ARCHIVE_*", "TZDIR", "NIX_SSL_CERT_FILE",
}

// captured returns the names whose values are taken from the caller.
func captured(spec toolctl.Spec) []string { return slices.Concat(spec.PassEnv, spec.SessionEnv) }

// Inherit returns the launch with the variables that it takes from a service
// manager's environment. Later entries win, and an empty value counts as none.
func (l Launch) Inherit(environ []string) Launch {
	l.Inherited = map[string]string{}
	for _, entry := range environ {
		name, value, _ := strings.Cut(entry, "=")
		matches := func(pattern string) bool {
			ok, _ := path.Match(pattern, name) // the patterns are our own
			return ok
		}
		if value != "" && (slices.Contains(l.Spec.SessionEnv, name) || slices.ContainsFunc(managerVariables, matches)) {
			l.Inherited[name] = value
		}
	}
	return l
}

// export returns the line of a Script that sets a variable, with the precedence
// that Resolve gives: declared, then inherited, then captured.
func (l Launch) export(variable string, program Program) string {
	name, _, _ := strings.Cut(variable, "=")
	_, declared := program.Declared[name]
	_, inherits := l.Inherit([]string{name + "=x"}).Inherited[name]
	if inherits && !declared {
		return fmt.Sprintf("[ -n \"$%s\" ] || export %s\n", name, text.Shell(variable))
	}
	return "export " + text.Shell(variable) + "\n"
}
