package activate

import (
	"runtime"
	"syscall"
	"unsafe"
)

//go:cgo_import_dynamic libc_launch_activate_socket launch_activate_socket "/usr/lib/libSystem.B.dylib"
//go:cgo_import_dynamic libc_free free "/usr/lib/libSystem.B.dylib"

// The addresses of the trampolines in activate_darwin.s.
var activateTrampoline, freeTrampoline uintptr

// callC runs a C function on the system stack. The runtime keeps this name
// linkable for golang.org/x/sys.
//
//go:linkname callC syscall.syscall
func callC(fn, a1, a2, a3 uintptr) (r1, r2 uintptr, err syscall.Errno)

func sockets(name string) ([]int, error) {
	cName, err := syscall.BytePtrFromString(name)
	if err != nil {
		return nil, err
	}
	var out struct {
		array *int32  // from malloc
		count uintptr // size_t
	}
	// The addresses travel as integers, which a growing stack would not update.
	var pinner runtime.Pinner
	defer pinner.Unpin()
	pinner.Pin(cName)
	pinner.Pin(&out)

	// The function returns the error number, and leaves errno alone.
	result, _, _ := callC(activateTrampoline,
		uintptr(unsafe.Pointer(cName)), uintptr(unsafe.Pointer(&out.array)), uintptr(unsafe.Pointer(&out.count)))
	if code := int32(result); code != 0 {
		return nil, syscall.Errno(code)
	}
	fds := make([]int, out.count)
	for i, fd := range unsafe.Slice(out.array, out.count) {
		fds[i] = int(fd)
		syscall.CloseOnExec(fds[i])
	}
	array := uintptr(unsafe.Pointer(out.array))
	out.array = nil // Go's heap may later be mapped where this pointed
	_, _, _ = callC(freeTrampoline, array, 0, 0)
	return fds, nil
}
