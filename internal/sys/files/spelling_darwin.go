package files

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

func spelling(dir string) string {
	fd, err := unix.Open(dir, unix.O_EVTONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return dir
	}
	defer unix.Close(fd)
	path := new([unix.PathMax]byte)
	// The address travels as an integer, which a growing stack would not update.
	var pinner runtime.Pinner
	defer pinner.Unpin()
	pinner.Pin(path)
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_GETPATH, int(uintptr(unsafe.Pointer(path)))); err != nil {
		return dir
	}
	return unix.ByteSliceToString(path[:])
}
