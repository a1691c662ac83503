package files

import (
	"errors"
	"syscall"
)

// WithFD runs use on the descriptor of a file or connection. Unlike File.Fd it never changes
// O_NONBLOCK, and it keeps a concurrent Close from freeing the number.
func WithFD(conn syscall.Conn, use func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = use(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

// RetryEINTR repeats a system call while signals interrupt it.
func RetryEINTR(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, syscall.EINTR) {
			return n, err
		}
	}
}
