package files

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// These work as their namesakes in package os do, except that the umask cannot
// take away the owner's permissions. A library may not change the umask itself.

// MkdirAll creates a directory and any missing parents.
func MkdirAll(dir string, mode fs.FileMode) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	if parent := filepath.Dir(dir); parent != dir {
		if err := MkdirAll(parent, mode); err != nil {
			return err
		}
	}
	err := os.Mkdir(dir, mode)
	if errors.Is(err, fs.ErrExist) {
		return os.MkdirAll(dir, mode) // another process made it, or it is no directory
	}
	if err != nil {
		return err
	}
	return grantOwner(dir, mode)
}

// MkdirTemp creates a new private directory.
func MkdirTemp(parent, pattern string) (string, error) {
	dir, err := os.MkdirTemp(parent, pattern)
	if err != nil {
		return "", err
	}
	return dir, grantOwner(dir, 0o700)
}

// OpenFile opens a file, which it creates if flags has os.O_CREATE.
func OpenFile(path string, flags int, mode fs.FileMode) (*os.File, error) {
	f, err := os.OpenFile(path, flags, mode)
	if err != nil {
		return nil, err
	}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Size() == 0 && mode&^info.Mode()&0o700 != 0 {
		_ = f.Chmod(info.Mode() | mode&0o700) // some file systems have no modes
	}
	return f, nil
}

// WriteFile writes a file in place.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	f, err := OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return cmp.Or(err, f.Close())
}

func grantOwner(path string, mode fs.FileMode) error {
	info, err := os.Lstat(path)
	if err != nil || mode&^info.Mode()&0o700 == 0 {
		return err
	}
	return os.Chmod(path, info.Mode()|mode&0o700)
}
