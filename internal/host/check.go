package host

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/lock"
)

// checkEvery bounds how long a deleted file goes unnoticed if no client asks.
const checkEvery = 2 * time.Second

// boundDir is a directory without which the holder ends.
type boundDir struct {
	path string
	info fs.FileInfo // nil if it could not be read
}

// Bind ends the holder once dir is deleted.
func (e *Engine) Bind(dir string) {
	info, _ := os.Stat(dir)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.bound = append(e.bound, boundDir{dir, info})
}

// OnCheck has f run with each check of the holder's files.
func (e *Engine) OnCheck(f func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.onCheck = f
}

// gone is true only if that is certain. A directory that cannot be read just
// now, as on a network that is down, is not gone.
func (b boundDir) gone() bool {
	now, err := os.Stat(b.path)
	if err != nil || b.info == nil {
		return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
	}
	sameDevice := now.Sys().(*syscall.Stat_t).Dev == b.info.Sys().(*syscall.Stat_t).Dev
	return sameDevice && !os.SameFile(now, b.info) // deleted and created again
}

// watchFiles checks the holder's files now and then, and when a client misses one.
func (e *Engine) watchFiles(ctx context.Context) {
	tick := time.NewTicker(checkEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-e.lock.backup.Notified():
			e.stored = nil
		}
		e.tracker.Load().Look()
		e.mu.Lock()
		bound, onCheck := e.bound, e.onCheck
		e.mu.Unlock()
		if err := e.restoreFiles(bound); err != nil {
			e.cfg.Logger.Warn("cannot restore the daemon's files", "error", err)
		} else if onCheck != nil && e.ctx.Err() == nil {
			onCheck()
		}
	}
}

func (e *Engine) restoreFiles(bound []boundDir) error {
	for _, dir := range bound { // unlocked, since a stat can hang
		if dir.gone() {
			e.End(Unbound, dir.path+" was deleted")
			return nil
		}
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	dir := e.cfg.Dir
	if !e.lock.intact() {
		err := dir.Make()
		if err == nil {
			err = e.lock.relock(dir)
		}
		if other, _, _ := dir.Holder(); errors.Is(err, lock.ErrHeld) && other.PID != 0 {
			e.End(Unbound, "its lock file was replaced, and another daemon holds the new one")
		}
		if err != nil {
			return err
		}
	}
	if !e.control.socket.Intact() {
		e.stored = nil // the socket may get another path
		if err := e.listen(); err != nil {
			return err
		}
	}
	if _, err := os.Stat(dir.LaunchPath()); errors.Is(err, fs.ErrNotExist) {
		if err := dir.WriteLaunch(e.cfg.Launch, false); err != nil {
			return err
		}
	}
	return e.restoreRecord()
}

// restoreRecord parses the record only if its file has changed, since that would be
// a third of what an idle holder costs.
func (e *Engine) restoreRecord() error {
	dir := e.cfg.Dir
	now, err := os.Stat(dir.RecordPath())
	if last := e.stored; err == nil && last != nil && os.SameFile(now, last) && now.Size() == last.Size() && now.ModTime().Equal(last.ModTime()) {
		return nil
	}
	if stored := dir.Record(); stored.Holder != e.record.Holder || stored.Control != e.record.Control || stored.Ended {
		return dir.WriteRecord(e.record)
	}
	e.stored = now
	return nil
}
