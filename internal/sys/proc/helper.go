package proc

import (
	"errors"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Go runs no code between a fork and its exec. So where a child needs its own pid
// in a variable, or a umask that a thread cannot have, a helper runs first and
// then becomes the program. The helper is this executable, or failing that a shell.
const (
	helperName = "exec-helper"
	// hidden goes before a variable's name to carry it past a program that would
	// act on it or drop it.
	hidden = "PASSED_ON_"
)

// helperPath returns this executable, or "" if it cannot be the helper.
var helperPath = func() string { return "" }

// EnableHelper lets Start use this executable in place of a shell. Call it from an
// init function, which runs on the thread that has the parent-death signal. In
// the helper it does not return.
func EnableHelper() {
	if len(os.Args) > 4 && os.Args[0] == helperName {
		os.Exit(runHelper(os.Args[1], strings.Fields(os.Args[2]), os.Args[3], os.Args[4:]))
	}
	if !platform.MacOS {
		helperPath = func() string { return "/proc/self/exe" }
		return
	}
	path, _ := os.Executable()
	original, _ := os.Stat(path)
	helperPath = func() string {
		if now, _ := os.Stat(path); !os.SameFile(original, now) { // an upgrade has replaced it
			return ""
		}
		return path
	}
}

func runHelper(reportFD string, pidVariables []string, path string, argv []string) int {
	report, _ := strconv.Atoi(reportFD)
	syscall.CloseOnExec(report)
	syscall.Umask(childUmask)
	var env []string
	for _, entry := range os.Environ() {
		entry, ours := strings.CutPrefix(entry, hidden)
		if name, _, _ := strings.Cut(entry, "="); ours && !slices.Contains(pidVariables, name) {
			env = append(env, entry)
		}
	}
	for _, name := range pidVariables {
		env = append(env, name+"="+strconv.Itoa(os.Getpid()))
	}
	if _, err := syscall.Write(report, []byte{0}); err != nil {
		return 127 // the parent has died, and nobody would know of the program
	}
	err := syscall.Exec(path, argv, env)
	if errors.Is(err, syscall.ENOEXEC) && len(pidVariables) > 0 { // a script without #!, which a shell would run
		err = syscall.Exec("/bin/sh", slices.Concat([]string{"/bin/sh", path}, argv[1:]), env)
	}
	errno, _ := errors.AsType[syscall.Errno](err)
	_, _ = syscall.Write(report, []byte{byte(errno)})
	return 127
}

// helperReport is a pipe that ends at the helper's exec. Its last byte is the
// errno of a failure. The zero value belongs to a child without a helper.
type helperReport struct{ read, write *os.File }

func (r helperReport) forked(err error) {
	if r.write.Close(); err != nil {
		r.read.Close()
	}
}

func (r helperReport) await() error {
	if r.read == nil {
		return nil
	}
	defer r.read.Close()
	if data, _ := io.ReadAll(r.read); len(data) > 1 {
		return syscall.Errno(data[1])
	}
	return nil
}

// throughHelper returns a command that sets the umask and the PIDVariables, and then becomes cmd.
func throughHelper(cmd Command) (_ Command, report helperReport, err error) {
	self := helperPath()
	if self == "" {
		cmd, err = throughShell(cmd)
		return cmd, report, err
	}
	if report.read, report.write, err = os.Pipe(); err != nil {
		return cmd, report, err
	}
	files := make([]*os.File, max(3, len(cmd.Files)))
	copy(files, cmd.Files)
	env := make([]string, len(cmd.Env))
	for i, entry := range cmd.Env {
		env[i] = hidden + entry
	}
	cmd.Args = slices.Concat([]string{helperName, strconv.Itoa(len(files)), strings.Join(cmd.PIDVariables, " "), cmd.Path}, cmd.Args)
	cmd.Path, cmd.Env, cmd.Files = self, env, append(files, report.write)
	return cmd, report, nil
}

func throughShell(cmd Command) (Command, error) {
	// The shell would report these only by its exit status.
	if err := diagnose(cmd); err != nil {
		return cmd, err
	}
	script, env := restoreLoaderVariables(cmd.Env)
	script += "umask 022"
	for _, name := range cmd.PIDVariables {
		script += "; export " + name + "=$$"
	}
	for _, name := range []string{"PWD", "OLDPWD", "SHLVL"} {
		if _, given := lookup(cmd.Env, name); !given {
			script += "; unset " + name
		}
	}
	program := cmd.Path
	if !strings.HasPrefix(program, "/") {
		program = "./" + program
	}
	// Only bash can set argv[0], and pass on variables of any name. With -p it
	// takes no start-up file or option from the environment.
	shell := []string{"/bin/bash", "-p", "-c", script + `; exec -a "$0" "$@"`}
	if unix.Access(shell[0], unix.X_OK) != nil {
		shell = []string{"/bin/sh", "-c", script + `; exec "$@"`}
	}
	cmd.Path, cmd.Args, cmd.Env = shell[0], append(append(shell, cmd.Args[0], program), cmd.Args[1:]...), env
	return cmd, nil
}
