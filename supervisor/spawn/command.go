package spawn

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Command describes a worker. Only Argv is required. Relative paths are taken
// from the caller's directory, except for the program's.
type Command struct {
	// Argv arrives byte for byte. A first word without a slash is looked up in
	// the worker's PATH, or the caller's if it has none; any other is relative
	// to Dir.
	Argv []string
	// Dir is the working directory. Empty selects the caller's.
	Dir string
	// Env holds the environment as "NAME=value". Nil selects the caller's.
	// What a launcher tells a daemon about itself is left out (INVOCATION_ID,
	// NOTIFY_SOCKET, LISTEN_*, WATCHDOG_* and toolctl's own markers), and so,
	// with a warning, is a variable whose name a shell cannot set. PWD and
	// TOOLCTL_SPAWN are set.
	Env []string
	// Output is a file to which stdout and stderr are appended. Empty discards them.
	Output string

	// Registry is a private directory in which the worker and its exit status
	// are kept until [Worker.Forget]. A daemon passes its WorkerDir. With none,
	// nothing stays on disk, and the exit status is not known.
	Registry string
	// Name is the worker's name in the Registry: up to 64 ASCII letters, digits,
	// '_' and '-'. Empty selects a random one.
	Name string

	// Backend runs the worker.
	Backend Backend
	// Logger gets warnings. Nil discards them.
	Logger *slog.Logger
}

// launch is a Command that has been checked, with absolute paths.
type launch struct {
	Command
	path string // where the program is looked up
}

func (c Command) check() error {
	switch {
	case len(c.Argv) == 0:
		return errors.New("the command is empty; name the program to run")
	case slices.ContainsFunc(slices.Concat(c.Argv, c.Env), func(s string) bool { return strings.ContainsRune(s, 0) }):
		return errors.New("an argument or a variable holds a NUL byte, which no program can be given")
	case c.Name == "":
		return nil
	case c.Registry == "":
		return errors.New("a name has no effect without a registry; give both or neither")
	}
	return checkName(c.Name)
}

func checkName(name string) error {
	if name == "" || len(name) > 64 || strings.ContainsFunc(name, func(r rune) bool { return r != '-' && !isWord(r) }) {
		return fmt.Errorf("%q cannot name a worker; use up to 64 ASCII letters, digits, _ and -", name)
	}
	return nil
}

func isWord(r rune) bool {
	return r == '_' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
}

// resolve finds the faults that the worker's shell would have nobody to tell of.
func (c Command) resolve() (l launch, err error) {
	l = launch{c, cmp.Or(os.Getenv("PATH"), "/usr/bin:/bin")}
	l.Env = c.environment()
	for _, variable := range l.Env {
		if path, ok := strings.CutPrefix(variable, "PATH="); ok {
			l.path = path
		}
	}
	if l.Dir, err = filepath.Abs(c.Dir); err != nil {
		return l, fmt.Errorf("find the working directory: %w", err)
	}
	if _, err := os.Stat(l.Dir + "/."); err != nil {
		return l, fmt.Errorf("cannot enter the working directory %q: %w", l.Dir, errors.Unwrap(err))
	}
	program, err := files.LookPath(c.Argv[0], l.Dir, l.path)
	if err != nil {
		return l, err
	}
	if strings.HasPrefix(c.Argv[0], "-") { // which some shells' exec would take for an option
		l.Argv = slices.Concat([]string{program}, c.Argv[1:])
	}
	if l.Output, err = filepath.Abs(cmp.Or(c.Output, os.DevNull)); err != nil {
		return l, err
	}
	output, err := files.OpenFile(l.Output, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return l, fmt.Errorf("cannot write its output: %w", err)
	}
	return l, output.Close()
}

func (c Command) environment() (env []string) {
	if c.Env == nil {
		c.Env = os.Environ()
	}
	for _, variable := range c.Env {
		switch name, _, assigns := strings.Cut(variable, "="); {
		case describesCaller(name):
		case !assigns:
			c.Logger.Warn(`an entry of the worker's environment has no "=", and is left out`)
		case name == "" || name[0] <= '9' || strings.ContainsFunc(name, func(r rune) bool { return !isWord(r) }):
			c.Logger.Warn("the worker does not get a variable whose name a shell cannot set", "name", name)
		default:
			env = append(env, variable)
		}
	}
	return env
}

func describesCaller(name string) bool {
	switch name {
	case instance.EnvInstance, instance.EnvManager, instance.EnvSpawn, instance.EnvSockets, "NOTIFY_SOCKET", "INVOCATION_ID", "PWD":
		return true
	}
	return strings.HasPrefix(name, "LISTEN_") || strings.HasPrefix(name, "WATCHDOG_")
}
