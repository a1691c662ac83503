package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/journal"
	"github.com/toolctl-dev/toolctl/internal/state/logfile/tail"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// board is the output of "up": each daemon's lines and changes of state, after its
// name. Nothing is queued. A slow reader slows the reading of logs and histories,
// and never the daemons.
type board struct {
	screen screen
	feeds  []*feed
	opened time.Time
	abort  func() // ends "up"
	cancel func()
	work   sync.WaitGroup

	mu      sync.Mutex
	err     error         // the first failure to follow a daemon
	changed chan struct{} // closed and replaced at each change of state
}

// feed is one daemon's part of the board.
type feed struct {
	*daemon
	prefix string
	log    *tail.Follower
	lines  *lineWriter
	// atLaunch and launchShown put the line about a launch before its output.
	atLaunch, launchShown chan struct{}
	shown                 supervisor.Status // guarded by the board's mu
}

// openBoard returns once nothing that the daemons do can be missed.
func (in *invocation) openBoard(ctx context.Context, daemons []*daemon, abort func()) (*board, error) {
	b := &board{screen: in.stdout(), opened: time.Now(), abort: abort, changed: make(chan struct{})}
	ctx, b.cancel = context.WithCancel(context.WithoutCancel(ctx)) // the stop is shown too
	for i, prefix := range b.screen.prefixes(daemons) {
		f := &feed{daemon: daemons[i], prefix: prefix, atLaunch: make(chan struct{}), launchShown: make(chan struct{}, 1)}
		f.lines = &lineWriter{to: b, screen: b.screen, prefix: prefix, onMarker: f.awaitLaunchShown}
		_ = instance.Dir(f.Dir()).Make() // so that it can be watched from now on; the start reports a failure
		var err error
		if f.log, err = tail.NewFollower(f.lines, instance.Dir(f.Dir()).Log()); err != nil {
			return nil, in.cannot("read the log of", f.daemon, err)
		}
		b.feeds = append(b.feeds, f)
	}
	var watching sync.WaitGroup
	for _, f := range b.feeds {
		watching.Add(1)
		b.work.Go(func() { b.fail(in.cannot("watch", f.daemon, b.watch(ctx, f, sync.OnceFunc(watching.Done)))) })
		b.work.Go(func() { b.fail(in.cannot("read the log of", f.daemon, f.log.Run(ctx))) })
	}
	watching.Wait()
	return b, nil
}

// awaitLaunchShown holds back a launch's output until the line that announces it is
// shown. The two come from different files. A retry may get no such line.
func (f *feed) awaitLaunchShown() {
	select {
	case <-f.launchShown:
	case f.atLaunch <- struct{}{}:
		<-f.launchShown
	case <-time.After(250 * time.Millisecond):
	}
}

// catchUp shows the output that came before a change of state.
func (b *board) catchUp(ctx context.Context, f *feed, status supervisor.Status) {
	var atLaunch chan struct{}
	if isLaunching(status) {
		atLaunch = f.atLaunch
	}
	done := make(chan struct{})
	b.work.Go(func() {
		defer close(done)
		if _ = f.log.CatchUp(ctx); status.PID == 0 { // Run reports errors
			f.lines.flush()
		}
	})
	select {
	case <-done:
	case <-atLaunch:
	}
}

func isLaunching(status supervisor.Status) bool {
	return status.State == supervisor.Starting || status.State == supervisor.Restarting || status.State == supervisor.Running
}

// Write passes whole lines to stdout. If nobody reads them any more, "up" ends.
func (b *board) Write(p []byte) (int, error) {
	if _, err := os.Stdout.Write(p); errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.EIO) {
		b.abort()
	} else if err != nil {
		b.fail(fmt.Errorf("cannot print the output: %w", err))
	}
	return len(p), nil
}

func (b *board) fail(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil && b.err == nil {
		b.err = err
		b.abort()
	}
}

func (b *board) failure() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.err
}

func (b *board) watch(ctx context.Context, f *feed, watching func()) error {
	defer watching()
	first, inJournal := true, false
	for status, err := range f.Watch(ctx) {
		if err != nil {
			return err
		}
		watching()
		if f.Spec().Native && registry.Get(string(status.Backend)).Journal && !inJournal {
			inJournal = true
			b.work.Go(func() { b.followJournal(ctx, f) })
		}
		if !first && status.State != supervisor.Stopping {
			b.catchUp(ctx, f, status)
		}
		if !first {
			b.printState(f, status, "")
		} else if status.PID != 0 {
			b.printState(f, status, " (already running)")
		}
		if isLaunching(status) {
			select {
			case f.launchShown <- struct{}{}:
			default:
			}
		}
		b.mu.Lock()
		first, f.shown = false, status
		close(b.changed)
		b.changed = make(chan struct{})
		b.mu.Unlock()
	}
	return nil
}

// followJournal is for a native daemon under systemd, which has no log file.
func (b *board) followJournal(ctx context.Context, f *feed) {
	if err := journal.Follow(ctx, &lineWriter{to: b, screen: b.screen, prefix: f.prefix, onMarker: func() {}}, f.Spec().App+"-"+f.Spec().ID(), b.opened); err != nil {
		b.print(f.prefix, yellow, "warning", ": "+err.Error())
	}
}

func (b *board) printState(f *feed, status supervisor.Status, remark string) {
	var details string
	if status.State == supervisor.Ready || status.State == supervisor.Listening || status.State == supervisor.Scheduled {
		details = facts(f.Spec(), status)
	} else if status.Reason != "" && status.Reason != f.shown.Reason {
		details = ": " + status.Reason
	}
	b.print(f.prefix, colourOf(status.State), string(status.State), details+remark)
}

// printUpToDate shows a task that did not have to run.
func (b *board) printUpToDate(d *daemon) {
	f := b.feeds[slices.IndexFunc(b.feeds, func(f *feed) bool { return f.daemon == d })]
	b.work.Go(func() { b.print(f.prefix, green, string(supervisor.Done), " (up to date)") })
}

// print writes a line of toolctl's own, which a terminal gets wrapped. The arrow tells
// it from a daemon's in a pipe.
func (b *board) print(prefix string, c colour, word, rest string) {
	style := colour(strings.TrimSuffix(string(bold+";"+c), ";"))
	head, width := "==> "+text.Printable(word), 0
	if b.screen.width > 0 {
		width = max(b.screen.width-columns(sanitize(prefix, false)), 20)
	}
	var out strings.Builder
	for i, line := range strings.Split(wrap(text.Printable(rest), head, "    ", width), "\n") {
		if out.WriteString(prefix); i == 0 {
			out.WriteString(b.screen.paint(style, head))
			line = line[len(head):]
		}
		out.WriteString(b.screen.paint(bold, line) + "\n")
	}
	_, _ = b.Write([]byte(out.String()))
}

// announceStop answers an interrupt at once, since a stop can take long.
func (b *board) announceStop() {
	if b.screen.width > 0 {
		b.print("\r", plain, "stopping what this command started", " (Ctrl-C again to not wait)")
	}
}

// await returns once the condition holds of the states that are shown, or ctx ends.
func (b *board) await(ctx context.Context, holds func(shown []supervisor.Status) bool) {
	for ctx.Err() == nil {
		b.mu.Lock()
		changed := b.changed
		shown := make([]supervisor.Status, len(b.feeds))
		for i, f := range b.feeds {
			shown[i] = f.shown
		}
		b.mu.Unlock()
		if holds(shown) {
			return
		}
		select {
		case <-changed:
		case <-time.After(time.Second): // a keeper exits a moment after its last change of state
		case <-ctx.Done():
		}
	}
}

// awaitShown gives the board a moment to show the state that d is in.
func (b *board) awaitShown(ctx context.Context, d *daemon) {
	ctx, cancel := context.WithTimeout(ctx, lastOutputTimeout)
	defer cancel()
	i := slices.IndexFunc(b.feeds, func(f *feed) bool { return f.daemon == d })
	b.await(ctx, func(shown []supervisor.Status) bool {
		now, err := d.Status(ctx)
		return err != nil || now.State == shown[i].State
	})
}

// awaitEnd returns once every daemon is down, or ctx ends. A failed one is an error.
func (b *board) awaitEnd(ctx context.Context, watching bool) (err error) {
	b.await(ctx, func(shown []supervisor.Status) bool {
		if slices.ContainsFunc(shown, func(s supervisor.Status) bool { return !isDown(supervisor.Status{State: s.State}) }) {
			return false
		}
		var failures []error
		for _, f := range b.feeds { // the board may not have shown their start yet
			now, err := f.Status(ctx)
			if err != nil || !isDown(now) {
				return false
			} else if policy := f.Spec().OnStale; now.State == supervisor.Failed && f.Spec().Task == nil && (policy == toolctl.StaleAtOnce || policy == toolctl.StaleRestart && watching) {
				return false // the next change starts it again
			} else if now.State == supervisor.Failed {
				failures = append(failures, exitFailed)
			}
		}
		err = errors.Join(failures...)
		return true
	})
	return err
}

// close shows the last states and lines.
func (b *board) close() {
	concurrently(len(b.feeds), maxParallel, func(i int) { b.awaitShown(context.Background(), b.feeds[i].daemon) })
	b.cancel()
	b.work.Wait()
	for _, f := range b.feeds {
		if f.shown.PID == 0 { // one that is left running might never pause
			_ = f.log.CatchUp(context.Background()) // Run has reported any error
			f.lines.flush()
		}
		f.log.Close()
	}
}
