package proc

import (
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

const childUmask = 0o022

// closeFD, as an entry of ProcAttr.Files, closes that descriptor in the child.
const closeFD = ^uintptr(0)

// descriptors returns the child's descriptor table: files, then an order to
// close everything else that would survive exec. It is valid until release.
func descriptors(files []*os.File) (fds []uintptr, release func(), err error) {
	open, err := numberedEntries(descriptorDir)
	if err != nil {
		return nil, nil, err
	}
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return nil, nil, err
	}
	release = func() {
		null.Close()
		runtime.KeepAlive(files)
	}
	for i := range max(3, len(files)) {
		file := null
		if i < len(files) && files[i] != nil {
			file = files[i]
		}
		fd, err := inheritable(file)
		if err != nil {
			release()
			return nil, nil, err
		}
		fds = append(fds, fd)
	}
	for _, fd := range open {
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 {
			for len(fds) <= fd {
				fds = append(fds, closeFD)
			}
		}
	}
	return fds, release, nil
}

// inheritable returns the descriptor of file. Go makes its pipes and terminals non-blocking, which
// no program expects, and File.Fd undoes that. A socket keeps its mode, which it shares with every
// other process that has it.
func inheritable(file *os.File) (fd uintptr, err error) {
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	if info.Mode()&os.ModeSocket == 0 {
		return file.Fd(), nil
	}
	err = files.WithFD(file, func(raw int) error {
		fd = uintptr(raw)
		return nil
	})
	return fd, err
}

// numberedEntries returns the names in dir that are numbers.
func numberedEntries(dir string) ([]int, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	names, err := f.Readdirnames(0)
	var numbers []int
	for _, name := range names {
		if n, err := strconv.Atoi(name); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers, err
}

// catchIgnored catches and drops the signals in mask (bit 0 is signal 1) until
// restore. To this process that is the same as ignoring them, but exec resets
// a caught signal and keeps an ignored one. A shell could not do this for us:
// POSIX forbids it to reset a signal that was ignored on entry.
func catchIgnored(mask uint64) (restore func()) {
	var ignored []os.Signal
	for sig := syscall.Signal(1); sig <= 64; sig++ {
		reservedByLibc := sig >= 32 && sig <= 34
		if mask&(1<<(sig-1)) != 0 && !reservedByLibc {
			ignored = append(ignored, sig)
		}
	}
	if len(ignored) == 0 { // To package signal, none means all.
		return func() {}
	}
	signal.Notify(make(chan os.Signal, 1), ignored...)
	return func() { signal.Ignore(ignored...) }
}
