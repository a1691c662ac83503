package host

import (
	"context"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/host/probe"
)

// Activity counts open connections and running work. Finding none and closing is
// one step, so whatever was admitted is served and nothing else is accepted.
// The zero value is open and idle.
type Activity struct {
	mu      sync.Mutex
	count   int
	last    time.Time // when count last fell
	closed  bool
	settled chan struct{} // closed when count falls to zero
}

// Admit counts one use until release is called. It refuses once closed.
func (a *Activity) Admit() (release func(), ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil, false
	}
	if a.count++; a.count == 1 {
		a.settled = make(chan struct{})
	}
	return sync.OnceFunc(a.release), true
}

func (a *Activity) release() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.last = time.Now()
	if a.count--; a.count == 0 {
		close(a.settled)
	}
}

// Busy reports whether anything is in use.
func (a *Activity) Busy() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.count > 0
}

// SetClosed stops or resumes admissions.
func (a *Activity) SetClosed(closed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = closed
}

// closeIfIdle closes if nothing has been in use for the given time. Otherwise
// it returns how long that will take at least.
func (a *Activity) closeIfIdle(idle time.Duration) (wait time.Duration, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.count > 0 {
		return idle, false
	}
	if wait = idle - time.Since(a.last); wait > 0 {
		return wait, false
	}
	a.closed = true
	return 0, true
}

// Drain returns once nothing is in use, or ctx has ended.
func (a *Activity) Drain(ctx context.Context) {
	a.mu.Lock()
	settled := a.settled
	a.mu.Unlock()
	if settled != nil {
		select {
		case <-settled:
		case <-ctx.Done():
		}
	}
}

// CloseWhenIdle waits until nothing has been in use for the given time and busy
// says no, and closes. It returns false if ctx ends first.
func (a *Activity) CloseWhenIdle(ctx context.Context, idle time.Duration, busy func() bool) bool {
	for wait := idle; probe.Sleep(ctx, wait); {
		a.Drain(ctx)
		if wait = idle; ctx.Err() != nil || busy() {
			continue
		}
		var closed bool
		if wait, closed = a.closeIfIdle(idle); closed {
			return true
		}
	}
	return false
}
