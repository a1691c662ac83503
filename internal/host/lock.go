package host

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// ErrRunning says that another process holds the instance lock.
var ErrRunning = errors.New("already running")

// instanceLock allows one holder per instance. The backup is a second lock with
// no file, which holds while a deleted lock file is being restored.
type instanceLock struct {
	file   *lock.Lock
	backup *lock.Backup
}

func (l *instanceLock) take(ctx context.Context, dir instance.Dir) error {
	if err := dir.Make(); err != nil {
		return err
	}
	// Only a live process whose ID is in the lock counts. A dying holder,
	// or a client that cleans up after one, is gone in a moment.
	for deadline := time.Now().Add(2 * time.Second); ; {
		err := l.try(dir)
		if !errors.Is(err, lock.ErrHeld) {
			return err
		}
		if holder, _, _ := dir.Holder(); holder.Alive() || time.Now().After(deadline) {
			return ErrRunning
		}
		if !probe.Sleep(ctx, 2*time.Millisecond) {
			return ctx.Err()
		}
	}
}

func (l *instanceLock) try(dir instance.Dir) error {
	backup, err := lock.TakeBackup(dir.BackupLockKey())
	if err != nil {
		return err
	}
	if err := l.relock(dir); err != nil {
		backup.Release()
		return err
	}
	l.backup = backup
	return nil
}

// relock locks the file that is at the path now, and writes this process's ID in it.
func (l *instanceLock) relock(dir instance.Dir) error {
	fresh, err := lock.Try(dir.InstanceLock())
	if err != nil {
		return err
	}
	note, _ := json.Marshal(proc.Self())
	if err := fresh.Write(note); err != nil {
		_ = fresh.Release()
		return fmt.Errorf("cannot write to the instance lock: %w", err)
	}
	if l.file != nil {
		_ = l.file.Release()
	}
	l.file = fresh
	return nil
}

func (l *instanceLock) intact() bool { return l.file.Intact() }

func (l *instanceLock) release() {
	l.backup.Release() // first, so that whoever finds the file unlocked can have both
	_ = l.file.Release()
}
