package store

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"os"
)

// A logFile is the writing end of the log.
type logFile struct {
	disk *disk
	file *os.File
	id   fs.FileInfo
	size int64 // where the durable records end

	// dirty means that the file may hold bytes beyond size, or that its
	// name may not be durable. Nothing is appended until settle has fixed that.
	dirty bool
}

// adopt continues the existing log, whose whole records end at size.
func (l *logFile) adopt(size int64) (err error) {
	if l.file, err = os.OpenFile(l.disk.path(logName), os.O_RDWR, 0); err != nil {
		return err
	}
	if l.id, err = l.file.Stat(); err != nil {
		return err
	}
	// Even with no torn tail: a writer that was killed before its fsync leaves
	// records that can be read and are not yet durable.
	l.size, l.dirty = size, true
	return l.settle()
}

func (l *logFile) append(lines []byte) error {
	if err := cmp.Or(l.disk.checkLock(), l.checkName()); err != nil {
		return err
	}
	if err := l.settle(); err != nil {
		return err
	}
	err := l.disk.step("write "+logName, func() error {
		_, err := l.file.WriteAt(lines, l.size)
		return err
	})
	if err == nil {
		err = l.disk.step("sync "+logName, l.file.Sync)
	}
	if err != nil {
		// A second fsync would prove nothing: the kernel may have marked the
		// pages clean. The bytes are truncated instead.
		l.dirty = true
		_ = l.settle() // tried again by the next append, and by Close
		return err
	}
	l.size += int64(len(lines))
	return nil
}

// checkName fails if the next Open would not find what is written to the file.
func (l *logFile) checkName() error {
	now, err := os.Stat(l.disk.path(logName))
	if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(now, l.id) {
		return l.disk.errGone(logName)
	}
	return err
}

// settle makes the log on the disk end at size.
func (l *logFile) settle() error {
	if !l.dirty {
		return nil
	}
	err := l.disk.checkLock()
	if err == nil {
		err = l.disk.step("truncate "+logName, func() error { return l.file.Truncate(l.size) })
	}
	if err == nil {
		err = l.disk.step("sync "+logName, l.file.Sync)
	}
	if err == nil {
		err = l.disk.syncDir()
	}
	l.dirty = err != nil
	return err
}

// restart replaces the log with one that follows event seq and holds this
// one's records from offset on. The caller closes the file that was replaced.
func (l *logFile) restart(seq uint64, offset int64) error {
	content := appendHeader(nil, seq)
	if rest := l.size - offset; rest > 0 {
		records := make([]byte, rest)
		if _, err := l.file.ReadAt(records, offset); err != nil {
			return err
		}
		content = append(content, records...)
	}
	staged, err := l.disk.stage(logName, bytes.NewReader(content))
	if err != nil {
		return err
	}
	id, err := staged.Stat()
	if err == nil {
		err = l.disk.rename(logName+tempSuffix, logName)
	}
	if err != nil {
		staged.Close()
		os.Remove(staged.Name())
		return err
	}
	l.file, l.id, l.size = staged, id, int64(len(content))
	// Open it again only so that errors give its real name.
	if f, err := os.OpenFile(l.disk.path(logName), os.O_RDWR, 0); err == nil {
		staged.Close()
		l.file = f
	}
	err = l.disk.syncDir()
	l.dirty = err != nil
	return err
}

func (l *logFile) release() {
	if l.file != nil {
		l.file.Close() // whatever matters has been synced
	}
}
