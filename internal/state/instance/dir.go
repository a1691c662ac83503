// Package instance reads and writes the files in an instance's state directory, which a
// daemon and its clients share. docs/architecture.md says who writes which.
package instance

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Format is the version of every file that this package writes. Readers ignore
// fields that they do not know.
const Format = 1

// The variables that a launcher sets for a daemon's process.
const (
	EnvStateDir = "TOOLCTL_STATE_DIR"
	EnvInstance = "TOOLCTL_INSTANCE" // the Dir
	EnvManager  = "TOOLCTL_MANAGER"  // "systemd:UNIT" or "launchd:LABEL"
	EnvSpawn    = "TOOLCTL_SPAWN"    // the id of the spawn that detached it
	EnvSockets  = "TOOLCTL_FDS"      // the names of handed-over sockets, from descriptor 3
)

// Dir is an instance's state directory: BASE/APP/ID.
type Dir string

// Base returns the directory that holds every application's state: chosen if it is not empty, or
// else the one that the environment selects.
func Base(chosen string) (string, error) {
	if chosen = cmp.Or(chosen, os.Getenv(EnvStateDir)); chosen != "" {
		return filepath.Abs(chosen)
	}
	if xdg := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(xdg) {
		return filepath.Clean(xdg), nil
	}
	if home := files.Home(); home != "" {
		return filepath.Join(home, ".local", "state"), nil
	}
	return "", errors.New("there is no home directory to keep state in; set " + EnvStateDir)
}

// For returns the directory of spec's instance.
func For(base string, spec toolctl.Spec) Dir {
	return Dir(filepath.Join(base, spec.App, spec.ID()))
}

// List returns the directories of an application's instances.
func List(base, app string) ([]Dir, error) {
	entries, err := os.ReadDir(filepath.Join(base, app))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	var dirs []Dir
	for _, entry := range entries {
		if entry.IsDir() && !strings.HasPrefix(entry.Name(), ".") {
			dirs = append(dirs, Dir(filepath.Join(base, app, entry.Name())))
		}
	}
	return dirs, err
}

// StopAllLock returns the lock that stop-all holds to block new starts.
func StopAllLock(base, app string) string { return filepath.Join(base, app, ".bar.lock") }

func (d Dir) file(name string) string { return string(d) + "/" + name }

// Base returns the directory that d was derived from.
func (d Dir) Base() string { return filepath.Dir(d.app()) }

func (d Dir) app() string { return filepath.Dir(string(d)) }

// InstanceLock is the lock that a daemon holds while it runs. Its note is the holder's proc.ID.
func (d Dir) InstanceLock() string { return d.file("gate.lock") }

// OperationLock is the lock that a client holds during a start, stop or install.
func (d Dir) OperationLock() string { return d.file("op.lock") }

// Log is the log file.
func (d Dir) Log() string { return d.file("log") }

// Data is the directory that a native daemon keeps its own files in.
func (d Dir) Data() string { return d.file("data") }

// Workers is where a daemon's workers are registered.
func (d Dir) Workers() string { return d.file("workers") }

// Roots holds the Nix garbage-collection roots of one owner.
func (d Dir) Roots(owner string) string { return d.file("roots/" + owner) }

// Hashes is the staleKey's cache, which an application's instances share.
func (d Dir) Hashes() string { return d.app() + "/.hashes" }

// Make creates the directory, and refuses one that is not private.
func (d Dir) Make() error {
	err := files.MakePrivate(d.app())
	if err == nil {
		err = files.MakePrivate(string(d))
	}
	if err != nil {
		return fmt.Errorf("cannot use the state directory (%s sets another): %w", EnvStateDir, err)
	}
	return nil
}

// Check refuses a directory that is not private. A missing one is fine.
func (d Dir) Check() error {
	for _, dir := range []string{d.app(), string(d)} {
		if err := files.CheckPrivate(dir); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return nil
}

// CheckDiskSpace fails if the files of a launch could not be written, as on a full disk.
func (d Dir) CheckDiskSpace() error {
	defer os.Remove(d.file(".room"))
	return files.WriteFile(d.file(".room"), make([]byte, 64<<10), 0o600)
}

// RemoveTempFiles removes the temporary files of writers that were killed. The caller must hold both
// locks, so that no writer is active.
func (d Dir) RemoveTempFiles() {
	entries, _ := os.ReadDir(string(d))
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") {
			os.Remove(d.file(entry.Name()))
		}
	}
}

// BackupLockKey returns the key of the instance's backup lock, which is the same through
// every link to the directory, even after the directory was deleted.
func (d Dir) BackupLockKey() string { return files.Resolve(string(d)) }

// maxSocketPath is the shorter of macOS's and Linux's limits.
const maxSocketPath = 103

// shortPrefix starts the name of a directory made by SocketPath.
const shortPrefix = "/tmp/toolctl-"

// SocketPath returns a private path for a new socket: in d if it fits, or else in a new short
// directory, whose name no other user can guess and take.
func (d Dir) SocketPath(name string) (string, error) {
	if path := d.file(name); len(path) <= maxSocketPath {
		return path, files.Remove(path)
	}
	dir, err := files.MkdirTemp(filepath.Split(shortPrefix))
	return filepath.Join(dir, name), err
}

// RemoveSocket undoes SocketPath. The path may come from a damaged file, so
// anything else is left alone.
func (d Dir) RemoveSocket(path string) {
	switch dir := filepath.Dir(path); {
	case dir == string(d):
		os.Remove(path)
	case strings.HasPrefix(dir, shortPrefix) && filepath.Dir(dir) == "/tmp" && files.CheckPrivate(dir) == nil:
		if info, err := os.Lstat(path); err == nil && info.Mode()&os.ModeSocket != 0 {
			os.Remove(path)
		}
		os.Remove(dir)
	}
}

// maxFile bounds what is read of a file that may have been damaged.
const maxFile = 16 << 20

// read returns the zero value and false for a missing or damaged file.
func read[T any](path string) (value T, ok bool) {
	data, _, err := files.Read(path, maxFile)
	var decoded T
	if err != nil || json.Unmarshal(data, &decoded) != nil {
		return value, false
	}
	return decoded, true
}

func write[T any](path string, value T, replace func(string, []byte, os.FileMode) error) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return replace(path, append(data, '\n'), 0o600)
}
