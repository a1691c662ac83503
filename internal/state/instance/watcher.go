package instance

import (
	"encoding/json"

	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// WatcherCommand is the hidden command of toolctl that restarts a daemon with
// on_stale = "at-once". Its argument is the Dir. With StartWatcherFlag before
// that, it only starts such a process.
const (
	WatcherCommand   = "watch-files"
	StartWatcherFlag = "--spawn"
)

// Watcher is the note in the WatcherLock.
type Watcher struct {
	Process proc.ID `json:"process"`
	// Problems are what keeps it from restarting the daemon.
	Problems []string `json:"problems,omitempty"`
	// Failure says why its last restart failed. It is of interest until the
	// daemon's record has another Attempt.
	Failure string `json:"failure,omitempty"`
	Attempt string `json:"attempt,omitempty"`
}

// WatcherLock is the lock that the watcher holds for life.
func (d Dir) WatcherLock() string { return d.file("watcher.lock") }

// Watcher reports whether a watcher runs. Its note is zero until it has written one.
func (d Dir) Watcher() (w Watcher, running bool) {
	running, note, _ := lock.Inspect(d.WatcherLock()) // one that cannot be seen counts as none
	if running && json.Unmarshal(note, &w) != nil {
		w = Watcher{}
	}
	return w, running
}
