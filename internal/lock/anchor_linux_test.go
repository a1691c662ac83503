package lock

import (
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAnchorNameTakenByANonHolder(t *testing.T) {
	key := t.TempDir()
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	check(t, err)
	defer unix.Close(fd)
	check(t, unix.Bind(fd, &unix.SockaddrUnix{Name: anchorAddress(key)}))
	wantInert := func() {
		t.Helper()
		a, err := TakeAnchor(key)
		check(t, err)
		wantHolder(t, PokeAnchor, key, 0)
		a.Release()
	}
	wantInert()

	if os.Geteuid() != 0 {
		return // Only root can listen as another user.
	}
	listened := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		const nobody, keep = 65534, ^uintptr(0)
		_, _, _ = unix.RawSyscall(unix.SYS_SETRESUID, keep, nobody, keep)
		err := unix.Listen(fd, 8)
		_, _, _ = unix.RawSyscall(unix.SYS_SETRESUID, keep, 0, keep)
		listened <- err
	}()
	check(t, <-listened)
	wantInert()
}
