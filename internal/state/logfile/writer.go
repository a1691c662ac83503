// Package logfile keeps a daemon's output in files of bounded size, and finds
// the lines of one start attempt in them.
//
// The current file is path. Older ones are path.1, path.2 and so on.
package logfile

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

const (
	// pumpSize is what a pipe holds, and so the most that one read returns.
	pumpSize = 64 << 10
	// lineRoom is the most space kept free for the rest of an unfinished line.
	lineRoom = 16 << 10
)

// Writer appends to a log file and rotates it. It is safe for concurrent use.
type Writer struct {
	path   string
	limits toolctl.Log

	mu      sync.Mutex
	file    *os.File // nil while it cannot be opened
	midLine bool
	closed  bool
}

// Open opens the log at path, and creates it and its directory if need be.
func Open(path string, limits toolctl.Log) (*Writer, error) {
	file, err := create(path)
	if err != nil {
		return nil, err
	}
	return &Writer{path: path, limits: withDefaults(limits), file: file, midLine: EndsMidLine(file)}, nil
}

func withDefaults(limits toolctl.Log) toolctl.Log {
	limits.MaxSize = max(limits.MaxSize, 0)
	return toolctl.Spec{Log: limits}.WithDefaults().Log
}

func create(path string) (*os.File, error) {
	if err := files.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("create the log's directory: %w", err)
	}
	return openAppend(path)
}

func openAppend(path string) (*os.File, error) {
	return files.OpenFile(path, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
}

// EndsMidLine reports whether the last byte of file is not a newline.
func EndsMidLine(file *os.File) bool {
	info, err := file.Stat()
	if err != nil || info.Size() == 0 {
		return false
	}
	var last [1]byte
	_, err = file.ReadAt(last[:], info.Size()-1)
	return err == nil && last[0] != '\n'
}

// Write appends p. What the disk does not take is dropped, since a log error must not make the
// program fail. The only error is that w is closed.
func (w *Writer) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return 0, fs.ErrClosed
	}
	for rest := p; len(rest) > 0; {
		size, err := w.size()
		if err != nil {
			break
		}
		n, full := w.fit(rest, size)
		if n > 0 {
			if _, err := w.file.Write(rest[:n]); err != nil {
				break
			}
			w.midLine, rest = rest[n-1] != '\n', rest[n:]
		}
		if full && w.rotate() != nil {
			break
		}
	}
	return len(p), nil
}

// size asks the kernel each time: others append to, empty and delete the file.
func (w *Writer) size() (int64, error) {
	var stat syscall.Stat_t
	if w.file != nil && syscall.Fstat(int(w.file.Fd()), &stat) == nil && stat.Nlink > 0 {
		return stat.Size, nil
	}
	// A deleted directory is left to Reopen, as it may be meant to stay gone.
	file, err := openAppend(w.path)
	if err != nil {
		return 0, err
	}
	w.replace(file)
	return file.Seek(0, io.SeekEnd)
}

// fit says how much of p belongs in a file of this size, and whether the file
// is then full.
func (w *Writer) fit(p []byte, size int64) (n int, full bool) {
	room := max(w.limits.MaxSize-size, 0)
	need := int64(len(p))
	if p[len(p)-1] != '\n' {
		need += min(lineRoom, w.limits.MaxSize/4)
	}
	if need <= room {
		return len(p), false
	}
	p = p[:min(int64(len(p)), room)]
	if end := bytes.LastIndexByte(p, '\n'); end >= 0 {
		return end + 1, true
	}
	if size > 0 && !w.midLine {
		return 0, true
	}
	return len(p), int64(len(p)) == room
}

func (w *Writer) rotate() error {
	if shift(w.path, w.limits.Keep) != nil || os.Rename(w.path, rotated(w.path, 1)) != nil {
		// The bound on disk space holds even where files cannot be renamed.
		return w.file.Truncate(0)
	}
	if w.limits.Keep < 0 {
		_ = os.Remove(rotated(w.path, 1)) // the next shift tries again
	}
	file, err := openAppend(w.path)
	w.replace(file)
	return err
}

func (w *Writer) replace(file *os.File) {
	if w.file != nil {
		w.file.Close()
	}
	w.file, w.midLine = file, file != nil && EndsMidLine(file)
}

// Reopen creates the file and its directory again if they were deleted or moved.
func (w *Writer) Reopen() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return fs.ErrClosed
	}
	if named, err := os.Stat(w.path); err == nil && w.file != nil && is(w.file, named) {
		return nil
	}
	file, err := create(w.path)
	if err == nil {
		w.replace(file)
	}
	return err
}

// Close closes the file. Closing twice is harmless.
func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.file
	w.file, w.closed = nil, true
	if file == nil {
		return nil
	}
	return file.Close()
}

// Pump copies pipe to the log, and then to tee unless that is nil, until the
// pipe ends or is closed. It keeps reading even if the writes fail, so
// that the program never blocks on a full pipe.
func (w *Writer) Pump(pipe *os.File, tee io.Writer) {
	buf := make([]byte, pumpSize)
	for {
		n, err := pipe.Read(buf)
		if err != nil {
			return
		}
		_, _ = w.Write(buf[:n])
		if tee != nil {
			_, _ = tee.Write(buf[:n])
		}
	}
}
