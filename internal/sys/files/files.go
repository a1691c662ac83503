// Package files replaces files atomically and keeps directories private.
package files

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Replace puts data at path by rename, so that a reader sees the old file or
// the new one and a full disk leaves the old. It does not wait for the disk:
// use it for files that describe processes, which a power cut ends anyway.
func Replace(path string, data []byte, mode fs.FileMode) error {
	return replace(path, data, mode, false)
}

// ReplaceDurably is Replace for files that must survive a power cut.
func ReplaceDurably(path string, data []byte, mode fs.FileMode) error {
	if err := replace(path, data, mode, true); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

func replace(path string, data []byte, mode fs.FileMode, durable bool) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = cmp.Or(err, f.Chmod(mode)); err == nil && durable {
		err = f.Sync() // F_FULLFSYNC on macOS
	}
	if err = cmp.Or(err, f.Close()); err == nil && durable {
		err = os.Rename(f.Name(), path)
	} else if err == nil {
		err = swap(f.Name(), path)
	}
	if err != nil {
		os.Remove(f.Name())
	}
	return err
}

// SyncDir makes the creations, renames and removals in dir durable.
func SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// Remove deletes path. Something that is already gone counts as removed.
func Remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// MakePrivate creates dir if need be, and then checks it as CheckPrivate does.
func MakePrivate(dir string) error {
	if err := MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return CheckPrivate(dir)
}

// CheckPrivate refuses a directory that another user owns or may write to.
func CheckPrivate(dir string) error {
	info, err := os.Stat(dir)
	switch {
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s is not a directory; move it away", dir)
	case Owner(info) != os.Geteuid():
		return fmt.Errorf("%s belongs to user %d, not to you (%d); choose a directory of your own", dir, Owner(info), os.Geteuid())
	case info.Mode().Perm()&0o022 != 0:
		return fmt.Errorf("other users can write to %s; check what it holds, then chmod it to 700", dir)
	}
	return nil
}

// Owner returns the uid that owns a file.
func Owner(info fs.FileInfo) int {
	return int(info.Sys().(*syscall.Stat_t).Uid)
}
