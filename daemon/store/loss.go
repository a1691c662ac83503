package store

import (
	"fmt"
	"path/filepath"
	"strings"
)

// A Loss says what Open found damaged, and what going on would cost. Events
// are numbered from 1 in the order in which they were stored.
type Loss struct {
	// Kept is the last event that the recovered state includes, or zero.
	Kept uint64
	// Last is the last event known to have been stored. Those from Kept+1 to
	// Last are lost, even the readable ones, since they build on one that is not.
	Last uint64
	// MaybeMore means that the end of the log is unreadable or missing, so that
	// there may have been events after Last.
	MaybeMore bool
	// Files are the files that cannot be used as they are.
	Files []Damage
}

// Damage is the first fault in one file.
type Damage struct {
	Path   string
	Offset int64  // where the fault begins, in bytes
	Reason string // for people; the wording may change
	Backup string // where the file goes if the loss is accepted; empty if it is missing
}

// Error names the damaged files and the lost events.
func (l *Loss) Error() string {
	var parts []string
	for _, f := range l.Files {
		parts = append(parts, filepath.Base(f.Path)+": "+f.Reason)
	}
	switch {
	case l.Last == l.Kept+1:
		parts = append(parts, fmt.Sprintf("event %d is lost", l.Last))
	case l.Last > l.Kept:
		parts = append(parts, fmt.Sprintf("events %d to %d are lost", l.Kept+1, l.Last))
	case !l.MaybeMore:
		parts = append(parts, "no event is lost")
	}
	if l.MaybeMore {
		parts = append(parts, fmt.Sprintf("whatever followed event %d is lost", l.Last))
	}
	return strings.Join(parts, "; ")
}
