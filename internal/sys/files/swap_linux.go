package files

import (
	"os"

	"golang.org/x/sys/unix"
)

// swap is rename for a file that need not be durable. On ext4, a rename over a
// file starts writing the new one to disk, which takes several times as long.
func swap(from, to string) error {
	if unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_EXCHANGE) != nil {
		return os.Rename(from, to)
	}
	_ = unix.Unlink(from) // the new file is in place either way
	return nil
}
