package proc

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const descriptorDir = "/dev/fd"

func sysProcAttr(cmd Command) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setsid: cmd.Session, Setpgid: !cmd.Session}
}

// onMainThread does not matter on macOS, where no thread is changed permanently.
func onMainThread() bool { return false }

// inheritedState returns the umask (-1 if unknown) and the ignored signals.
func inheritedState() (umask int, ignored uint64, err error) {
	info, err := kinfo(os.Getpid())
	if err != nil {
		return 0, 0, err
	}
	return probeUmask(), uint64(info.Proc.P_sigignore), nil
}

// probeUmask learns the umask from a new file, since umask(2) reads it only by
// changing it for every thread.
func probeUmask() int {
	path := filepath.Join(os.TempDir(), ".umask-"+strconv.FormatUint(rand.Uint64(), 36))
	f, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE|os.O_EXCL, 0o777)
	if err != nil {
		return -1
	}
	defer f.Close()
	os.Remove(path)
	info, err := f.Stat()
	if err != nil {
		return -1
	}
	return int(0o777 &^ info.Mode().Perm())
}

func setThreadUmask(int) bool { return false }

func unblockSignals() (restore func(), err error) {
	old, err := swapSignalMask(0)
	return func() { _, _ = swapSignalMask(old) }, err
}

func swapSignalMask(mask uint32) (old uint32, err error) {
	const sysPthreadSigmask, setMask = 329, 3
	_, _, errno := unix.RawSyscall(sysPthreadSigmask, setMask, uintptr(unsafe.Pointer(&mask)), uintptr(unsafe.Pointer(&old)))
	if errno != 0 {
		return 0, errno
	}
	return old, nil
}
