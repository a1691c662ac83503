package proc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// cause is an errno with a clearer message. errors.Is still matches the errno.
type cause struct {
	text string
	err  error
}

func (c cause) Error() string { return c.text }
func (c cause) Unwrap() error { return c.err }

// explain improves on the bare errno of a failed start, in which ENOENT may
// mean the directory, the program, its interpreter or its loader.
func explain(cmd Command, err error) error {
	errno, bare := err.(syscall.Errno) //nolint:errorlint // A wrapped errno already has its context.
	if !bare {
		return err
	}
	if found := diagnose(cmd); found != nil {
		return found
	}
	switch errno {
	case syscall.ENOENT:
		return cause{"the loader or interpreter that it names does not exist; was it built for another system?", err}
	case syscall.ENOEXEC:
		return cause{"it is neither a program for this machine nor a script that begins with #!", err}
	case syscall.ETXTBSY:
		return cause{"it is still open for writing; try again when it is complete", err}
	case syscall.EINVAL:
		if strings.Contains(strings.Join(cmd.Args, "")+strings.Join(cmd.Env, ""), "\x00") {
			return cause{"an argument or environment value holds a NUL byte", err}
		}
	}
	return err
}

// diagnose looks for a reason why cmd cannot run.
func diagnose(cmd Command) error {
	if cmd.Dir != "" {
		switch err := unix.Access(cmd.Dir+"/.", unix.X_OK); {
		case errors.Is(err, fs.ErrNotExist):
			return cause{fmt.Sprintf("the working directory %s does not exist", cmd.Dir), err}
		case err != nil:
			return fmt.Errorf("cannot enter the working directory %s: %w", cmd.Dir, err)
		}
	}
	program := fromDir(cmd.Dir, cmd.Path)
	if err := checkExecutable("the program", program); err != nil {
		return err
	}
	switch name := interpreter(firstBytes(program)); {
	case name == "":
		return nil
	case strings.HasSuffix(name, "\r"):
		return cause{"its #! line ends in a carriage return; convert the file to Unix line endings", syscall.ENOENT}
	default:
		return checkExecutable(fmt.Sprintf("its interpreter %q", name), fromDir(cmd.Dir, name))
	}
}

// fromDir resolves path as the kernel would from dir. Cleaning it would
// misread a ".." that follows a link.
func fromDir(dir, path string) string {
	if dir == "" || filepath.IsAbs(path) {
		return path
	}
	return dir + "/" + path
}

func checkExecutable(subject, path string) error {
	var st unix.Stat_t
	switch err := unix.Stat(path, &st); {
	case errors.Is(err, fs.ErrNotExist):
		return cause{subject + " does not exist", err}
	case err != nil:
		return fmt.Errorf("%s cannot be reached: %w", subject, err)
	case st.Mode&unix.S_IFMT == unix.S_IFDIR:
		return cause{subject + " is a directory", syscall.EACCES}
	case st.Mode&unix.S_IFMT != unix.S_IFREG:
		return cause{subject + " is not a regular file", syscall.EACCES}
	case st.Mode&0o111 == 0:
		return cause{subject + " is not executable; make it so with chmod +x", syscall.EACCES}
	}
	if err := unix.Access(path, unix.X_OK); err != nil {
		return cause{subject + " is not executable by this user, or its file system is mounted noexec", err}
	}
	return nil
}

// firstBytes returns as much of a file as Linux reads for a #! line.
func firstBytes(path string) string {
	f, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer f.Close()
	head := make([]byte, 256)
	n, _ := f.Read(head)
	return string(head[:n])
}

// interpreter returns the program that a #! line names, or "".
func interpreter(head string) string {
	name, ok := strings.CutPrefix(head, "#!")
	if !ok {
		return ""
	}
	name = strings.TrimLeft(name, " \t")
	if end := strings.IndexAny(name, " \t\n\x00"); end >= 0 {
		return name[:end]
	}
	return name
}
