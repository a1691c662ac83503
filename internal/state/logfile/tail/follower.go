package tail

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/toolctl-dev/toolctl/internal/state/logfile"
)

// Follower copies what a log gains after the Follower was made. Unlike with
// [Show], the caller knows that moment, and can catch up before it prints
// something of its own.
type Follower struct {
	mu     sync.Mutex
	reader *reader
}

// NewFollower starts at the end of the log at path, which need not exist.
func NewFollower(w io.Writer, path string) (*Follower, error) {
	all, err := logfile.OpenAll(path)
	if err != nil {
		return nil, err
	}
	r := &reader{out: w, path: path, files: all, buf: make([]byte, bufferSize)}
	if len(all) > 0 {
		newest := all[len(all)-1]
		if r.offset, err = newest.Seek(0, io.SeekEnd); err != nil {
			all.Close()
			return nil, err
		}
		r.lastShown = readBefore(newest, r.offset)
	}
	return &Follower{reader: r}, nil
}

// CatchUp copies what the log has gained. It may be called during Run.
func (f *Follower) CatchUp(ctx context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.reader.showNew(ctx)
}

// Run catches up after each change, and returns nil once ctx ends.
func (f *Follower) Run(ctx context.Context) (err error) {
	changes := newWatcher(f.reader.path)
	defer changes.close()
	for err == nil {
		changes.arm() // before the read, so that no write falls in between
		if err = f.CatchUp(ctx); err == nil {
			err = changes.wait(ctx)
		}
	}
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

// Close releases the log's files. No other call may be under way.
func (f *Follower) Close() { f.reader.files.Close() }
