package onchange

import (
	"path/filepath"
	"time"
)

// No event says who wrote a file. A daemon that writes into its own watch shows
// by its timing: each restart is followed by a change, at once or after the same delay.
const (
	// quickChange is how soon after a restart a change follows it at once.
	quickChange = time.Second
	// maxRegular and maxQuick are how many such restarts in a row make a loop,
	// with the same delay each time and without.
	maxRegular, maxQuick = 4, 8
)

// write is a change to a file after a restart.
type write struct {
	path string
	// delay is from the end of the restart, and negative for a change during it.
	delay time.Duration
	// isCode says that the daemon runs the file, which is then rarely its own output.
	isCode bool
	// constant says that the file was written without a pause.
	constant bool
	// byOthers says that no process of the daemon has written anything meanwhile.
	byOthers bool
}

// loopDetector counts the restarts that seem to cause the next one.
type loopDetector struct {
	last           write
	regular, quick int
}

// add returns the file that loops, or its directory if the name varies, or "".
func (d *loopDetector) add(w write) (looping string) {
	last := d.last
	d.last = w
	if filepath.Dir(w.path) != filepath.Dir(last.path) {
		d.regular, d.quick = 0, 0
	}
	isQuick := w.delay <= quickChange
	isRegular := (w.delay - last.delay).Abs() <= max(w.delay.Abs()/10, 100*time.Millisecond)
	if w.byOthers || w.isCode && w.delay > 0 {
		*d = loopDetector{}
		return ""
	}
	if d.regular++; !isRegular || w.isCode {
		d.regular = 1
	}
	if d.quick++; !isQuick {
		d.quick = 0
	}
	switch {
	case !w.constant && d.regular < maxRegular && d.quick < maxQuick:
		return ""
	case last.path != "" && w.path != last.path && filepath.Dir(w.path) == filepath.Dir(last.path):
		looping = filepath.Dir(w.path)
	default:
		looping = w.path
	}
	*d = loopDetector{}
	return looping
}
