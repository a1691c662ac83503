package supervisor

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Event is one entry of a daemon's history.
type Event struct {
	Time   time.Time `json:"time"`
	State  State     `json:"state"`
	Reason string    `json:"reason,omitempty"`
	PID    int       `json:"pid,omitempty"`
}

// History returns the recent starts, exits and restarts, oldest first. At least
// the last 128 KiB of them are kept, which is usually a thousand.
func (s *Supervisor) History() ([]Event, error) {
	if err := s.dir.Check(); err != nil {
		return nil, err
	}
	stored, err := s.dir.History()
	events := make([]Event, len(stored))
	for i, e := range stored {
		events[i] = Event{Time: e.Time, State: State(e.State), Reason: e.Reason, PID: e.PID}
	}
	return events, err
}

// Watch yields the daemon's status now, and then at each change of state, until
// ctx ends. It misses no state, however short, and a restart shows as Restarting
// from its beginning to its end. It starts nothing. An error ends the sequence.
func (s *Supervisor) Watch(ctx context.Context) iter.Seq2[Status, error] {
	return func(yield func(Status, error) bool) {
		w := watcher{Supervisor: s}
		// Without a notifier, say for want of inotify instances, changes are only seen later.
		if w.notifier, _ = fsnotify.NewWatcher(); w.notifier != nil {
			defer w.notifier.Close()
		}
		for first := true; ctx.Err() == nil; first = false {
			changes, settled, err := w.look(ctx, first)
			if err != nil && ctx.Err() == nil {
				yield(Status{}, err)
				return
			}
			for _, status := range changes {
				if !yield(status, nil) {
					return
				}
			}
			if settled {
				w.sleep(ctx)
			}
		}
	}
}

// watcher follows the history, which has every state that a holder enters, and
// the status, which has those that a holder cannot report of itself.
type watcher struct {
	*Supervisor
	notifier *fsnotify.Watcher
	cursor   instance.Event // the last event read
	shown    Status
	// folding is set during a restart, and outcome is the state that will end it.
	folding bool
	outcome *instance.Event
}

func (w *watcher) look(ctx context.Context, first bool) (changes []Status, settled bool, err error) {
	if w.notifier != nil {
		_ = w.notifier.Add(string(w.dir)) // it may not exist yet
	}
	if first {
		w.unread()
	}
	// The status comes first, and counts only if no event has come since.
	now, err := w.Status(ctx)
	if err != nil {
		return nil, false, err
	}
	show := func(status Status) {
		replaced := status.State == Ready && status.PID != w.shown.PID && status.PID != 0 && w.shown.PID != 0
		if status.State != w.shown.State || replaced {
			w.shown, changes = status, append(changes, status)
		}
	}
	events := w.unread()
	if first && len(events) > 0 {
		return w.look(ctx, true)
	}
	for _, e := range w.fold(events) {
		past := now
		past.State, past.Reason, past.PID, past.Since = State(e.State), w.withHolder(ctx, e.Reason), e.PID, e.Time.Truncate(time.Second)
		if record := w.dir.Record(); record.State == e.State && record.PID() == e.PID && e.PID != 0 {
			past = w.describe(record, !record.Ended)
		}
		if past.Stale == "" && e.State.Serving() { // a record says nothing of staleness
			if again, err := w.Status(ctx); err == nil && again.PID == past.PID {
				past.Stale, past.StaleReasons = again.Stale, again.StaleReasons
			}
		}
		w.nameBackend(&past)
		show(past)
	}
	if len(events) == 0 {
		// With overlap the old program is ready all through the restart.
		if w.folding && w.outcome == nil && (now.NextPID != 0 || now.PID != 0 && w.dir.Record().Upgrade.Phase == instance.UpgradeStarting) {
			now.State = Restarting
		}
		if now.State != Restarting || first {
			w.folding, w.outcome = now.State == Restarting, nil
		}
		show(now)
	}
	return changes, len(events) == 0, nil
}

func (w *watcher) unread() []instance.Event {
	events, _ := w.dir.History() // the status says what is wrong with the directory
	from := slices.IndexFunc(events, func(e instance.Event) bool { return e.Time.Equal(w.cursor.Time) && e.State == w.cursor.State })
	if events = events[from+1:]; len(events) > 0 {
		w.cursor = events[len(events)-1]
	}
	return events
}

// fold leaves out the stop and the start of which a restart is made.
func (w *watcher) fold(events []instance.Event) (kept []instance.Event) {
	for _, e := range events {
		if w.outcome != nil {
			kept, w.folding, w.outcome = append(kept, *w.outcome), false, nil
		}
		switch {
		case e.Asked:
			w.folding, kept = true, append(kept, e)
		case !w.folding:
			kept = append(kept, e)
		case e.State != instance.Stopping && e.State != instance.Stopped && e.State != instance.Starting:
			w.outcome = &e
		}
	}
	return kept
}

// sleep returns when a file changes or the holder exits. A freeze and a change
// at the manager cause no event, so it also returns after a second.
func (w *watcher) sleep(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if holder := w.dir.Record().Holder; holder.Alive() && holder != proc.Self() {
		go func() {
			_ = holder.Wait(ctx)
			cancel()
		}()
	}
	if w.notifier == nil {
		<-ctx.Done()
		return
	}
	for {
		select {
		case event := <-w.notifier.Events:
			if event.Name == w.dir.HistoryPath() || event.Name == w.dir.OperationLock() {
				return
			}
		case err := <-w.notifier.Errors:
			w.opts.Logger.Debug("a change may have been missed", "error", err)
			return
		case <-ctx.Done():
			return
		}
	}
}
