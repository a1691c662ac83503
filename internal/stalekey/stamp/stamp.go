// Package stamp tells from one stat call whether a file may have changed.
package stamp

import (
	"errors"
	"io/fs"
	"strconv"
	"syscall"
	"time"
)

// Stamp changes whenever a file's contents, or a directory's entries, do. Size
// and mtime can be set back; ctime cannot. A missing file has the zero Stamp.
type Stamp struct {
	Dev, Inode         uint64
	Size, Mtime, Ctime int64
	Mode               uint32
}

// Of returns the stamp of the file that path leads to.
func Of(path string) (Stamp, error) {
	var st syscall.Stat_t
	err := syscall.Stat(path, &st)
	for errors.Is(err, syscall.EINTR) {
		err = syscall.Stat(path, &st)
	}
	if err != nil {
		return Stamp{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return from(&st), nil
}

// From returns the stamp in a result of [os.Stat].
func From(info fs.FileInfo) Stamp { return from(info.Sys().(*syscall.Stat_t)) }

func from(st *syscall.Stat_t) Stamp {
	s := Stamp{Dev: uint64(st.Dev), Inode: st.Ino, Size: st.Size, Mode: uint32(st.Mode)} //nolint:unconvert // narrower on macOS
	s.Mtime, s.Ctime = times(st)
	return s
}

func (s Stamp) String() string {
	b := strconv.AppendUint(append(strconv.AppendUint(make([]byte, 0, 96), s.Dev, 16), '.'), s.Inode, 16)
	for _, n := range [...]int64{s.Size, s.Mtime, s.Ctime} {
		b = strconv.AppendInt(append(b, '.'), n, 16)
	}
	return string(b)
}

// IsFile reports whether it is a regular file.
func (s Stamp) IsFile() bool { return s.Mode&syscall.S_IFMT == syscall.S_IFREG }

// IsDir reports whether it is a directory.
func (s Stamp) IsDir() bool { return s.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// ChangedAfter reports whether the file was written, replaced or touched after t.
func (s Stamp) ChangedAfter(t time.Time) bool { return s.Ctime > t.UnixNano() }

// Settled reports whether a write after now is sure to change the stamp.
// Within one tick of the file system's clock, it might not.
func (s Stamp) Settled(now time.Time) bool {
	resolution := 50 * time.Millisecond
	if s.Ctime%int64(time.Second) == 0 {
		resolution += 2 * time.Second // it may count in whole or even seconds
	}
	return now.Sub(time.Unix(0, s.Ctime)) > resolution
}

// IsMissing reports whether err means that nothing is at a path.
func IsMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP)
}
