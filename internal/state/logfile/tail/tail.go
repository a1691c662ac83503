// Package tail shows and follows a log of package logfile. It is a separate package so that a
// daemon, which only writes, does not link a file watcher.
package tail

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"

	"github.com/toolctl-dev/toolctl/internal/state/logfile"
)

const (
	bufferSize = 64 << 10
	// overlapSize is how much of what was shown last is kept, to tell a file
	// that grew from one that was emptied and filled again.
	overlapSize = 256
)

// Show writes the last lines of the log at path to w, or all of it if lines is
// negative. A log that does not exist is empty. With follow it goes on with new
// output, across rotation, truncation and deletion, and returns nil once ctx ends.
func Show(ctx context.Context, w io.Writer, path string, lines int, follow bool) error {
	all, err := logfile.OpenAll(path)
	if err != nil {
		return err
	}
	r := &reader{out: w, path: path, files: all, buf: make([]byte, bufferSize)}
	defer func() { r.files.Close() }()
	if err = r.showLast(ctx, lines); !follow {
		return err
	}
	changes := newWatcher(path)
	defer changes.close()
	for err == nil {
		changes.arm() // before the read, so that no write falls in between
		if err = r.showNew(ctx); err == nil {
			err = changes.wait(ctx)
		}
	}
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

// reader remembers how far a log has been shown.
type reader struct {
	out  io.Writer
	path string
	buf  []byte

	// files stay open so that no new file can take one's inode number.
	files     logfile.Files
	offset    int64  // in the last of files
	lastShown []byte // the bytes before offset
}

func (r *reader) showLast(ctx context.Context, lines int) error {
	if len(r.files) == 0 {
		return nil
	}
	first, offset, err := r.findLast(lines)
	if err != nil {
		return err
	}
	r.offset, r.lastShown = offset, readBefore(r.files[first], offset)
	if err := r.drain(ctx, r.files[first]); err != nil {
		return err
	}
	return r.showWhole(ctx, r.files[first+1:])
}

// findLast returns the file and the offset at which the last lines begin.
func (r *reader) findLast(lines int) (index int, offset int64, err error) {
	if lines < 0 {
		return 0, 0, nil
	}
	atEnd := true
	for index = len(r.files) - 1; index >= 0; index-- {
		file := r.files[index]
		if offset, err = file.Seek(0, io.SeekEnd); err != nil || lines == 0 {
			return index, offset, err
		}
		for offset > 0 {
			size := min(offset, bufferSize)
			offset -= size
			n, err := file.ReadAt(r.buf[:size], offset)
			if err != nil && !errors.Is(err, io.EOF) {
				return 0, 0, err
			}
			block := r.buf[:n]
			if atEnd { // the log's final newline begins no line
				block, atEnd = bytes.TrimSuffix(block, []byte("\n")), false
			}
			for end := bytes.LastIndexByte(block, '\n'); end >= 0; end = bytes.LastIndexByte(block[:end], '\n') {
				if lines--; lines == 0 {
					return index, offset + int64(end) + 1, nil
				}
			}
		}
	}
	return 0, 0, nil
}

func (r *reader) showNew(ctx context.Context) error {
	// Opened first: a file that has a successor by now gets no more output.
	now, err := logfile.OpenAll(r.path)
	if err != nil {
		return err
	}
	unseen := len(now)
	for unseen > 0 && r.files.Index(now[unseen-1]) < 0 {
		unseen--
	}
	if len(r.files) > 0 {
		err = r.showRest(ctx, now)
	}
	if err != nil || unseen == len(now) {
		now.Close()
		return err
	}
	r.files.Close()
	r.files = now
	return r.showWhole(ctx, now[unseen:])
}

// showRest shows what the current file has gained.
func (r *reader) showRest(ctx context.Context, now logfile.Files) error {
	current := r.files[len(r.files)-1]
	if !r.continues(current) {
		// It was emptied. If that was a trim, the unseen end is in the copy.
		if i := now.Index(current); i > 0 && r.continues(now[i-1]) {
			if err := r.drain(ctx, now[i-1]); err != nil {
				return err
			}
		}
		r.offset, r.lastShown = 0, nil
	}
	return r.drain(ctx, current)
}

func (r *reader) showWhole(ctx context.Context, files logfile.Files) error {
	for _, file := range files {
		r.offset, r.lastShown = 0, nil
		if err := r.drain(ctx, file); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) drain(ctx context.Context, file *os.File) error {
	for ctx.Err() == nil {
		n, err := file.ReadAt(r.buf, r.offset)
		if n > 0 {
			if !r.continues(file) {
				return nil // it was emptied meanwhile, and these bytes are from the middle of what came next
			}
			if _, err := r.out.Write(r.buf[:n]); err != nil {
				return err
			}
			r.offset += int64(n)
			r.lastShown = append(r.lastShown, r.buf[max(n-overlapSize, 0):n]...)
			r.lastShown = r.lastShown[max(len(r.lastShown)-overlapSize, 0):]
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// continues reports whether file holds what was shown last, in the same place.
func (r *reader) continues(file *os.File) bool {
	return bytes.Equal(readBefore(file, r.offset), r.lastShown)
}

func readBefore(file *os.File, offset int64) []byte {
	lastShown := make([]byte, min(offset, overlapSize))
	n, _ := file.ReadAt(lastShown, offset-int64(len(lastShown))) // a short one matches nothing
	return lastShown[:n]
}
