//go:build !likemacos

package lock

import (
	"fmt"
	"maps"
	"os"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestBackupNameTakenByANonHolder(t *testing.T) {
	key := t.TempDir()
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	check(t, err)
	defer unix.Close(fd)
	check(t, unix.Bind(fd, &unix.SockaddrUnix{Name: backupAddress(key)}))
	wantInert := func() {
		t.Helper()
		a, err := TakeBackup(key)
		check(t, err)
		wantHolder(t, NotifyBackup, key, 0)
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

// FuzzSocketsAt puts the backup's row after that of a socket with any name.
func FuzzSocketsAt(f *testing.F) {
	const (
		address = "@toolctl/1000/5d41402a"
		heading = "Num       RefCount Protocol Flags    Type St Inode Path\n"
		row     = "0000000000000000: 00000002 00000000 00010000 0001 01 %5d %s\n"
	)
	for _, name := range []string{"", "/run/my app/s", address + "0", address[1:], "/tmp/a " + address, address + " b", address + "\r", "a\nb c"} {
		f.Add(name, uint32(7))
	}
	f.Add(address, uint32(4026531836))
	f.Fuzz(func(t *testing.T, name string, inode uint32) {
		if strings.Contains(name, "\n") && strings.Contains(name, address) {
			t.Skip("the kernel escapes nothing, so such a name can spell a row")
		}
		other := uint64(inode) + 1
		table := heading + fmt.Sprintf(row, other, name) + fmt.Sprintf(row, inode, address)
		want := map[string]bool{fmt.Sprintf("socket:[%d]", inode): true}
		if name == address {
			want[fmt.Sprintf("socket:[%d]", other)] = true
		}
		if got := socketsAt(table, address); !maps.Equal(got, want) {
			t.Errorf("found %v in\n%s", got, table)
		}
	})
}
