package proc

import (
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

const descriptorDir = "/proc/self/fd"

func sysProcAttr(cmd Command) *syscall.SysProcAttr {
	attr := &syscall.SysProcAttr{Setsid: cmd.Session, Setpgid: !cmd.Session}
	if cmd.DieWithParent {
		attr.Pdeathsig = syscall.SIGKILL
	}
	return attr
}

func onMainThread() bool { return unix.Gettid() == unix.Getpid() }

// inheritedState returns the umask (-1 if unknown) and the ignored signals.
func inheritedState() (umask int, ignored uint64, err error) {
	text, err := readProc("/proc/self/status")
	umask, ignored = parseStatus(text)
	return umask, ignored, err
}

func parseStatus(text string) (umask int, ignored uint64) {
	umask = -1
	for line := range strings.Lines(text) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), ":\t"); key {
		case "Umask":
			if mask, err := strconv.ParseUint(value, 8, 16); err == nil {
				umask = int(mask)
			}
		case "SigIgn":
			ignored, _ = strconv.ParseUint(value, 16, 64)
		}
	}
	return umask, ignored
}

// setThreadUmask gives the calling thread a umask of its own. A container's
// system call filter may refuse.
func setThreadUmask(mask int) bool {
	if platform.MacOS || unix.Unshare(unix.CLONE_FS) != nil {
		return false
	}
	unix.Umask(mask)
	return true
}

func unblockSignals() (restore func(), err error) {
	var none, old unix.Sigset_t
	err = unix.PthreadSigmask(unix.SIG_SETMASK, &none, &old)
	return func() { _ = unix.PthreadSigmask(unix.SIG_SETMASK, &old, nil) }, err
}
