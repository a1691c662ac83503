package host

import (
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

// gone is true only on proof. A directory that cannot be read just now, as on a
// network that is down, is not gone.
func (b boundDir) gone() bool {
	now, err := os.Stat(b.path)
	if err != nil || b.info == nil {
		return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
	}
	sameDevice := now.Sys().(*syscall.Stat_t).Dev == b.info.Sys().(*syscall.Stat_t).Dev
	return sameDevice && !os.SameFile(now, b.info) // deleted and made anew
}

// watch checks the holder's files now and then, and when a client misses one.
func (e *Engine) watch() {
	defer close(e.checked)
	tick := time.NewTicker(checkEvery)
	defer tick.Stop()
	for {
		select {
		case <-e.closed:
			return
		case <-tick.C:
		case <-e.gate.anchor.Poked():
			e.stored = nil
		}
		if err := e.mend(); err != nil {
			e.cfg.Logger.Warn("cannot restore the daemon's files", "error", err)
		} else if e.cfg.Check != nil && e.ctx.Err() == nil {
			e.cfg.Check()
		}
	}
}

func (e *Engine) mend() error {
	e.mu.Lock()
	bound := e.bound
	e.mu.Unlock()
	for _, dir := range bound { // unlocked, since a stat can hang
		if dir.gone() {
			e.End(Unbound, dir.path+" was deleted")
			return nil
		}
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	dir := e.cfg.Dir
	if !e.gate.intact() {
		err := dir.Make()
		if err == nil {
			err = e.gate.relock(dir)
		}
		if rival, _, _ := dir.Holder(); errors.Is(err, lock.ErrHeld) && rival.PID != 0 {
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
	return e.mendRecord()
}

// mendRecord parses the record only if its file has changed, since that would be
// a third of what an idle holder costs.
func (e *Engine) mendRecord() error {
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
