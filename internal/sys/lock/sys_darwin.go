package lock

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// F_OFD_SETLK, F_OFD_GETLK and F_OFD_SETLKWTIMEOUT, which x/sys lacks.
const (
	cmdSetLock      = 90
	cmdGetLock      = 92
	cmdSetLockTimed = 93
)

// waitForLock waits in the kernel's queue until it has the lock, leaving at
// intervals to see whether ctx has ended.
func waitForLock(ctx context.Context, fd int, request unix.Flock_t) error {
	for ctx.Err() == nil {
		timed := struct { // struct flocktimeout
			request unix.Flock_t
			timeout unix.Timespec
		}{request, unix.NsecToTimespec(int64(50 * time.Millisecond))}
		err := unix.FcntlFlock(uintptr(fd), cmdSetLockTimed, &timed.request)
		if !errors.Is(err, unix.ETIMEDOUT) && !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return ctx.Err()
}
