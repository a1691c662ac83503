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
// in a variable or a umask that a thread cannot have, or has to wait for its parent, a helper
// runs first and then becomes the program. The helper is this executable, or failing that a shell.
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
		if now, _ := os.Stat(path); !os.SameFile(original, now) || !now.ModTime().Equal(original.ModTime()) {
			return "" // an upgrade has replaced or overwritten it
		}
		return path
	}
}

func runHelper(reportFD string, pidVariables []string, path string, argv []string) int {
	report, _ := strconv.Atoi(reportFD)
	syscall.CloseOnExec(report)
	proceed := os.NewFile(uintptr(report+1), "proceed")
	if _, err := proceed.Read(make([]byte, 1)); err != nil {
		return 127 // the parent has died, and nobody would know of the program
	}
	proceed.Close()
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
		return 127 // it has died since
	}
	err := syscall.Exec(path, argv, env)
	if errors.Is(err, syscall.ENOEXEC) && len(pidVariables) > 0 { // a script without #!, which a shell would run
		err = syscall.Exec("/bin/sh", slices.Concat([]string{"/bin/sh", path}, argv[1:]), env)
	}
	errno, _ := errors.AsType[syscall.Errno](err)
	_, _ = syscall.Write(report, []byte{byte(errno)})
	return 127
}

// helperPipes lead to and from a helper. The zero value belongs to a child without one.
type helperPipes struct {
	// One byte on proceed lets the helper exec.
	proceed *os.File
	// The report ends at the exec. Its second byte is the errno of a failure.
	report    *os.File
	childEnds [2]*os.File
}

func (p helperPipes) forked(err error) {
	p.childEnds[0].Close()
	if p.childEnds[1].Close(); err != nil {
		p.proceed.Close()
		p.report.Close()
	}
}

// exec lets the helper become the program, and returns once it has.
func (p helperPipes) exec() error {
	if p.report == nil {
		return nil
	}
	defer p.report.Close()
	_, _ = p.proceed.Write([]byte{0}) // a helper that was killed shows as the child's exit
	p.proceed.Close()
	if data, _ := io.ReadAll(p.report); len(data) > 1 {
		return syscall.Errno(data[1])
	}
	return nil
}

// throughHelper returns a command that sets the umask and the PIDVariables, and then becomes cmd.
func throughHelper(cmd Command) (_ Command, pipes helperPipes, err error) {
	self := helperPath()
	if self == "" {
		cmd, err = throughShell(cmd)
		return cmd, pipes, err
	}
	if pipes.report, pipes.childEnds[0], err = os.Pipe(); err == nil {
		pipes.childEnds[1], pipes.proceed, err = os.Pipe()
	}
	if err != nil {
		pipes.forked(err)
		return cmd, helperPipes{}, err
	}
	files := make([]*os.File, max(3, len(cmd.Files)))
	copy(files, cmd.Files)
	env := make([]string, len(cmd.Env))
	for i, entry := range cmd.Env {
		env[i] = hidden + entry
	}
	cmd.Args = slices.Concat([]string{helperName, strconv.Itoa(len(files)), strings.Join(cmd.PIDVariables, " "), cmd.Path}, cmd.Args)
	cmd.Path, cmd.Env, cmd.Files = self, env, append(files, pipes.childEnds[:]...)
	return cmd, pipes, nil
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
