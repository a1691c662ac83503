package files

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// LookPath finds a program as a shell in dir would, with path as its PATH. The
// result is absolute. Links stay unresolved, or a virtualenv or a multi-call
// binary would break. For a missing program the error matches fs.ErrNotExist.
func LookPath(name, dir, path string) (string, error) {
	if name == "" {
		return "", errors.New("the program's name is empty")
	}
	if !filepath.IsAbs(dir) {
		var err error
		if dir, err = filepath.Abs(dir); err != nil {
			return "", fmt.Errorf("find the program %q: %w", name, err)
		}
	}
	if strings.Contains(name, "/") {
		file := within(dir, name)
		if err := checkExecutable(file); err != nil {
			return "", err
		}
		return file, nil
	}
	var unusable error
	for _, entry := range filepath.SplitList(path) {
		file := within(within(dir, entry), name)
		if info, err := os.Stat(file); err != nil || info.IsDir() {
			continue
		}
		err := checkExecutable(file)
		if err == nil {
			return file, nil
		}
		unusable = cmp.Or(unusable, err)
	}
	if unusable != nil {
		return "", unusable
	}
	if checkExecutable(within(dir, name)) == nil {
		return "", missing(fmt.Sprintf("the program %q was not found in PATH; for the one in %q, write %q", name, dir, "./"+name))
	}
	if strings.Contains(name, " ") {
		return "", missing(fmt.Sprintf("the program %q was not found in PATH; give the program and each argument as a word of its own", name))
	}
	return "", missing(fmt.Sprintf("the program %q was not found in PATH; install it, or give its path", name))
}

func within(dir, name string) string {
	if !filepath.IsAbs(name) {
		name = dir + "/" + name
	}
	// After a link, ".." leads elsewhere than cleaning the text would suggest.
	if slices.Contains(strings.Split(name, "/"), "..") {
		cleaned, cleanedErr := os.Lstat(filepath.Clean(name))
		given, givenErr := os.Lstat(name)
		if cleanedErr != nil || givenErr != nil || !os.SameFile(cleaned, given) {
			return name
		}
	}
	return filepath.Clean(name)
}

func checkExecutable(file string) error {
	info, err := os.Stat(file)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if target, err := os.Readlink(file); err == nil {
			return missing(fmt.Sprintf("the program %q is a link to %q, which does not exist", file, target))
		}
		return missing(fmt.Sprintf("the program %q does not exist; build it, or correct the path", file))
	case err != nil:
		return fmt.Errorf("find the program: %w", err)
	case info.IsDir():
		return fmt.Errorf("%q is a directory; name a program", file)
	case !info.Mode().IsRegular() || unix.Access(file, unix.X_OK) != nil:
		return fmt.Errorf(`%q is not executable; run "chmod +x" on it, or name its interpreter first`, file)
	}
	return nil
}

type missing string

func (m missing) Error() string { return string(m) }

func (missing) Unwrap() error { return fs.ErrNotExist }
