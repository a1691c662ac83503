package lock

import (
	"context"
	"time"

	"golang.org/x/sys/unix"
)

// maxRereads bounds the attempts to read a note between two writes of it.
const maxRereads = 8

// Inspect reports whether the lock at path is held, and the holder's note if it
// has written one. It creates nothing; a missing file is not held.
func Inspect(path string) (held bool, note []byte, err error) {
	f, err := open(path, unix.O_RDONLY)
	if missing(err) {
		return false, nil, nil
	} else if err != nil {
		return false, nil, err
	}
	defer unix.Close(f.fd)
	for attempt := range maxRereads {
		if _, noted, err := f.findLock(noteByte, 1); err != nil || !noted {
			break
		}
		if note, ok, err := f.readNote(); ok || err != nil {
			return true, note, err
		}
		time.Sleep(time.Duration(attempt) * 200 * time.Microsecond)
	}
	_, held, err = f.findLock(lockByte, 1)
	return held, nil, err
}

// AwaitFree returns nil once it sees the lock at path free, without taking it.
// It creates nothing.
func AwaitFree(ctx context.Context, path string) error {
	for {
		if free, err := waitForHolder(ctx, path); free || err != nil {
			return err
		}
	}
}

// waitForHolder reports that the lock is free, or waits until that may be so.
func waitForHolder(ctx context.Context, path string) (free bool, err error) {
	f, err := open(path, unix.O_RDONLY)
	if missing(err) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer unix.Close(f.fd)
	if _, held, err := f.findLock(lockByte, 1); err != nil || !held {
		return err == nil, err
	}
	waitByte, found, err := f.findLock(firstWaitByte, waitBytes)
	if err != nil {
		return false, err
	}
	if found {
		return false, f.await(ctx, unix.F_RDLCK, waitByte)
	}
	// The lock was taken or released a moment ago.
	select {
	case <-ctx.Done():
		return false, ctx.Err()
	case <-time.After(2 * time.Millisecond):
		return false, nil
	}
}
