package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
)

const (
	lockName     = "lock"
	logName      = "log.jsonl"
	snapshotName = "snapshot.json.zst"
	tempSuffix   = ".tmp"
	backupSuffix = ".bak"
)

// A stepFunc carries out one named change to the disk. Every change goes
// through it, so that tests can watch the order and fail any step.
type stepFunc func(name string, do func() error) error

func runStep(_ string, do func() error) error { return do() }

// A disk is the store's directory, locked.
type disk struct {
	dir  string
	step stepFunc
	lock *lock.Lock
}

func lockDisk(dir string, step stepFunc) (*disk, error) {
	if dir == "" {
		return nil, errors.New("the directory's name is empty")
	}
	dir, err := filepath.Abs(dir) // the process may change directory later
	if err != nil {
		return nil, err
	}
	d := &disk{dir: dir, step: step}
	if err := d.makeDir(dir); err != nil {
		return nil, err
	}
	if err := files.CheckPrivate(dir); err != nil {
		return nil, err
	}
	if d.lock, err = lock.Try(d.path(lockName)); errors.Is(err, lock.ErrHeld) {
		return nil, ErrLocked
	} else if err != nil {
		return nil, err
	}
	return d, nil
}

// makeDir creates dir and its parents durably: a synced log is useless if a power cut loses its
// directory.
func (d *disk) makeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if err := d.makeDir(parent); err != nil {
		return err
	}
	if err := files.MakePrivate(dir); err != nil {
		return err
	}
	return d.step("sync parent", func() error { return files.SyncDir(parent) })
}

func (d *disk) path(name string) string { return filepath.Join(d.dir, name) }

func (d *disk) errGone(name string) error {
	return fmt.Errorf("%s was deleted or replaced while in use; reopen the store", d.path(name))
}

// checkLock fails if the lock file is gone, since another writer may then have opened the store.
func (d *disk) checkLock() error {
	if !d.lock.Intact() {
		return d.errGone(lockName)
	}
	return nil
}

func (d *disk) syncDir() error {
	return d.step("sync directory", func() error { return files.SyncDir(d.dir) })
}

func (d *disk) rename(from, to string) error {
	return d.step("rename "+from, func() error { return os.Rename(d.path(from), d.path(to)) })
}

// stage writes and syncs the temporary file for name, and returns it open.
func (d *disk) stage(name string, content io.Reader) (*os.File, error) {
	if err := d.checkLock(); err != nil {
		return nil, err
	}
	temp := name + tempSuffix
	f, err := files.OpenFile(d.path(temp), os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	err = d.step("write "+temp, func() error {
		_, err := io.Copy(f, content)
		return err
	})
	if err == nil {
		err = d.step("sync "+temp, f.Sync)
	}
	if err != nil {
		f.Close()
		os.Remove(f.Name())
		return nil, err
	}
	return f, nil
}

// replace puts content at name, whole and durably.
func (d *disk) replace(name string, content io.Reader) error {
	f, err := d.stage(name, content)
	if err != nil {
		return err
	}
	if err = f.Close(); err == nil {
		err = d.rename(name+tempSuffix, name)
	}
	if err != nil {
		os.Remove(f.Name())
		return err
	}
	return d.syncDir()
}

// backUp copies name to name.bak, and moves earlier copies on to .bak.2 and .bak.3. The original
// stays until its replacement is ready, so that after a crash during a repair Open reports the same
// damage, and does not find an empty store.
func (d *disk) backUp(name string) error {
	original, err := os.Open(d.path(name))
	if err != nil {
		return err
	}
	defer original.Close()
	f, err := d.stage(name, original)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := f.Close(); err != nil {
		return err
	}
	chain := []string{name + tempSuffix, name + backupSuffix, name + backupSuffix + ".2", name + backupSuffix + ".3"}
	// Move only as far as the first free name, so that a retry drops no more copies.
	last := 1
	for ; last < len(chain)-1; last++ {
		if _, err := os.Lstat(d.path(chain[last])); err != nil {
			break
		}
	}
	for i := last; i > 0; i-- {
		if err := d.rename(chain[i-1], chain[i]); err != nil {
			return err
		}
	}
	return d.syncDir()
}
