// Package lock provides kernel file locks that end with their holder.
//
// A lock belongs to an open file description. So children do not inherit it,
// two holders in one process exclude each other, and it can be examined
// without being taken. Inspecting a lock never blocks another process from taking it.
package lock

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"sync"

	"golang.org/x/sys/unix"
)

// ErrHeld reports that a lock or a backup lock has a live holder.
var ErrHeld = errors.New("the lock is held")

// A holder locks up to three bytes of the file, whatever its contents.
const (
	// lockByte is the lock itself.
	lockByte = 0
	// noteByte says that the note is this holder's, and not a dead one's.
	noteByte = 1
	// Each holder also locks one random byte in this range. AwaitFree waits for that byte, so it
	// never blocks the next holder.
	firstWaitByte, waitBytes = 16, 1 << 30
)

// Lock is a held lock. It is safe for concurrent use.
type Lock struct {
	mu       sync.Mutex
	file     file
	released bool
}

// Try takes the lock at path, or returns ErrHeld. It creates the file if need
// be, but not its directory.
func Try(path string) (*Lock, error) {
	return take(path, func(f file) error { return f.try(lockByte) })
}

// Acquire takes the lock at path, waiting until ctx ends. A lock that
// is free is taken even if ctx has ended.
func Acquire(ctx context.Context, path string) (*Lock, error) {
	return take(path, func(f file) error {
		if err := f.try(lockByte); !errors.Is(err, ErrHeld) {
			return err
		}
		return f.await(ctx, unix.F_WRLCK, lockByte)
	})
}

// maxReplacements bounds the retries when the file changes under each attempt.
const maxReplacements = 1000

func take(path string, acquire func(file) error) (*Lock, error) {
	for range maxReplacements {
		f, err := open(path, unix.O_RDWR|unix.O_CREAT)
		if err != nil {
			return nil, err
		}
		if err := acquire(f); err != nil {
			_ = f.close()
			return nil, err
		}
		// A lock on a file that has been deleted or replaced excludes nobody.
		if f.atPath() {
			_ = f.try(firstWaitByte + rand.Int64N(waitBytes)) // Without one, AwaitFree polls.
			return &Lock{file: f}, nil
		}
		_ = f.close()
	}
	return nil, &fs.PathError{Op: "lock", Path: path, Err: errors.New("the file keeps being replaced")}
}

// Write replaces the note that Inspect shows while this lock is held.
func (l *Lock) Write(note []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.released {
		return l.file.fail("write", fs.ErrClosed)
	}
	if err := l.file.writeNote(note); err != nil {
		return l.file.fail("write", err)
	}
	return l.file.try(noteByte)
}

// Intact reports whether the lock is held and its path still names the locked
// file. A path that cannot be examined just now counts as unchanged.
func (l *Lock) Intact() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.released && l.file.atPath()
}

// Release clears the note and frees the lock. Later calls do nothing.
//
// The file stays on disk, so that waiting processes stay in the queue.
func (l *Lock) Release() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.released {
		return nil
	}
	l.released = true
	_ = unix.Ftruncate(l.file.fd, 0) // Optional: without noteByte the note is ignored.
	return l.file.close()
}
