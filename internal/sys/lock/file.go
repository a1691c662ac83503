package lock

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// file is an open lock file. An os.File would not do: the collector closes
// one that is no longer referenced, and the lock would go with it.
type file struct {
	fd   int
	path string
	stat unix.Stat_t
}

func open(path string, flags int) (file, error) {
	// O_NONBLOCK keeps a FIFO at path from hanging the open.
	flags |= unix.O_CLOEXEC | unix.O_NOFOLLOW | unix.O_NONBLOCK
	fd, err := files.RetryEINTR(func() (int, error) { return unix.Open(path, flags, 0o600) })
	f := file{fd: fd, path: path}
	if errors.Is(err, unix.ELOOP) {
		err = errors.New("a lock file cannot be a symbolic link; move it away")
	}
	if err != nil {
		return f, f.fail("open", err)
	}
	switch err = unix.Fstat(f.fd, &f.stat); {
	case err != nil:
	case f.stat.Mode&unix.S_IFMT != unix.S_IFREG:
		err = errors.New("a lock file must be a regular file; move it away")
	case flags&unix.O_CREAT != 0 && f.stat.Mode&0o777 != 0o600:
		_ = unix.Fchmod(f.fd, 0o600) // Some file systems have no modes.
	}
	if err != nil {
		unix.Close(f.fd)
	}
	return f, f.fail("open", err)
}

// close unlocks first, since a child between fork and exec shares the
// description and would keep its locks alive.
func (f file) close() error {
	_ = unix.FcntlFlock(uintptr(f.fd), cmdSetLock, &unix.Flock_t{Type: unix.F_UNLCK})
	return f.fail("close", unix.Close(f.fd))
}

func (f file) atPath() bool {
	var now unix.Stat_t
	if err := unix.Lstat(f.path, &now); err != nil {
		return !missing(err)
	}
	return now.Dev == f.stat.Dev && now.Ino == f.stat.Ino
}

// try locks one byte for writing, or returns ErrHeld.
func (f file) try(offset int64) error {
	err := fcntl(f.fd, cmdSetLock, &unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: 1})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return ErrHeld
	}
	return f.fail("lock", err)
}

// await locks one byte as soon as it is free. After an error, close the file.
func (f file) await(ctx context.Context, kind int16, offset int64) error {
	err := waitForLock(ctx, f.fd, unix.Flock_t{Type: kind, Start: offset, Len: 1})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return f.fail("lock", err)
}

// findLock looks for a byte of a range that is locked for writing.
func (f file) findLock(start, length int64) (offset int64, found bool, err error) {
	query := unix.Flock_t{Type: unix.F_RDLCK, Start: start, Len: length}
	if err := fcntl(f.fd, cmdGetLock, &query); err != nil {
		return 0, false, f.fail("examine the lock on", err)
	}
	return max(start, query.Start), query.Type != unix.F_UNLCK, nil
}

func (f file) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.path, Err: err}
}

func missing(err error) bool { return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) }

// fcntl runs a lock command, again if a signal interrupts it.
func fcntl(fd, cmd int, request *unix.Flock_t) error {
	_, err := files.RetryEINTR(func() (int, error) { return 0, unix.FcntlFlock(uintptr(fd), cmd, request) })
	return err
}
