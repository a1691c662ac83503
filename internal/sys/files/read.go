package files

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

var errNotSmallFile = errors.New("not a regular file, or too large")

// Read returns the contents and the owner of a file that [Replace] wrote. It
// refuses one over limit, and does not wait on a FIFO in its place. A warm start
// reads such files, so this avoids the extra system calls of an [os.File].
func Read(path string, limit int64) (data []byte, owner int, err error) {
	fd, err := RetryEINTR(func() (int, error) {
		return unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	})
	if err != nil {
		return nil, 0, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil && (st.Mode&unix.S_IFMT != unix.S_IFREG || st.Size > limit) {
		err = errNotSmallFile
	}
	if err == nil {
		data, err = readUpTo(fd, int(st.Size))
	}
	if err != nil {
		return nil, 0, &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return data, int(st.Uid), nil
}

func readUpTo(fd, size int) ([]byte, error) {
	data := make([]byte, 0, size)
	for len(data) < size {
		n, err := RetryEINTR(func() (int, error) { return unix.Read(fd, data[len(data):size]) })
		if err != nil || n == 0 {
			return data, err
		}
		data = data[:len(data)+n]
	}
	return data, nil
}
