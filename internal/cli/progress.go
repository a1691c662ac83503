package cli

import (
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// wait is an operation that may turn out to be slow.
type wait struct {
	label, what string
	began, said time.Time
	timer       *time.Timer
}

const (
	liveAfter  = 300 * time.Millisecond
	liveEvery  = 100 * time.Millisecond
	plainAfter = 3 * time.Second
	plainEvery = 10 * time.Second
)

// waiting says what the operation of that label waits for. It shows only if the
// operation lasts: as a live line on a terminal, and now and then in a pipe.
func (c *console) waiting(label, what string) {
	if c.noProgress {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, w := range c.waits {
		if w.label == label {
			w.what = what
			return
		}
	}
	w := &wait{label: label, what: what, began: time.Now()}
	w.timer = time.AfterFunc(liveAfter, func() { c.showWait(w) })
	c.waits = append(c.waits, w)
}

// waited ends what waiting began.
func (c *console) waited(label string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.waits, func(w *wait) bool { return w.label == label }); i >= 0 {
		c.waits[i].timer.Stop()
		c.waits = slices.Delete(c.waits, i, i+1)
		c.clearLive()
	}
}

// endProgress ends every report, also those of needs that the library has started.
func (c *console) endProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waits = nil // their timers find them gone
	c.clearLive()
}

func (c *console) showWait(w *wait) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Contains(c.waits, w) {
		return
	}
	w.timer.Reset(liveEvery)
	line, elapsed := text.Printable(w.label+": "+w.what), time.Since(w.began)
	if s := c.stderr(); s.width == 0 || os.Getenv("TERM") == "dumb" {
		if elapsed >= plainAfter && time.Since(w.said) >= plainEvery {
			w.said = time.Now()
			fmt.Fprintf(os.Stderr, "toolctl: %s\n", line)
		}
	} else if w == c.waits[0] {
		clock := fmt.Sprintf(" %.1fs", elapsed.Seconds())
		if others := len(c.waits) - 1; others > 0 {
			clock += fmt.Sprintf(" (and %d more)", others)
		}
		// A line that wraps could not be overwritten.
		fmt.Fprintf(os.Stderr, "\r%s%s\x1b[K", clip(line, s.width-1-len(clock)), s.paint(dim, clock))
		c.live = true
	}
}

// clearLive erases the progress line. The caller holds mu.
func (c *console) clearLive() {
	if c.live {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
		c.live = false
	}
}
