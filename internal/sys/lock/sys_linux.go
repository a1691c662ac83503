package lock

import (
	"context"
	"runtime"

	"golang.org/x/sys/unix"
)

const (
	cmdGetLock = unix.F_OFD_GETLK
	cmdSetLock = unix.F_OFD_SETLK
)

// waitForLock waits in the kernel's queue until it has the lock or ctx ends.
//
// Go's signal handlers have the kernel restart an interrupted call, and a
// restarted fcntl reads its request afresh. So the wait is ended by turning
// the request into an unlock, and sending the thread the signal that the
// runtime itself uses for preemption. No thread stays behind in the queue.
func waitForLock(ctx context.Context, fd int, request unix.Flock_t) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread := unix.Gettid()
	defer context.AfterFunc(ctx, func() {
		request.Type = unix.F_UNLCK
		_ = unix.Tgkill(unix.Getpid(), thread, unix.SIGURG)
	})()
	return fcntl(fd, unix.F_OFD_SETLKW, &request)
}
