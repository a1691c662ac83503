package tail

import (
	"context"
	"path/filepath"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	// pollEvery is used while the directory is missing or cannot be watched.
	pollEvery = 100 * time.Millisecond
	// recheckEvery covers what sends no event, such as a network file system.
	recheckEvery = 2 * time.Second
)

// watcher tells when a log's directory may have changed.
type watcher struct {
	dir   string
	files *fsnotify.Watcher // nil if the user has used up the kernel's watches
	armed bool
}

func newWatcher(path string) *watcher {
	files, _ := fsnotify.NewBufferedWatcher(64)
	return &watcher{dir: filepath.Dir(path), files: files}
}

// arm watches the directory, again if it was deleted.
func (w *watcher) arm() {
	w.armed = w.files != nil && (len(w.files.WatchList()) > 0 || w.files.Add(w.dir) == nil)
}

func (w *watcher) wait(ctx context.Context) error {
	var (
		events   <-chan fsnotify.Event
		overflow <-chan error
		pause    = pollEvery
	)
	if w.armed {
		events, overflow, pause = w.files.Events, w.files.Errors, recheckEvery
	}
	select {
	case <-events:
		for range len(events) { // one read covers them all
			<-events
		}
	case <-overflow: // one read makes up for lost events
	case <-time.After(pause):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (w *watcher) close() {
	if w.files != nil {
		w.files.Close()
	}
}
