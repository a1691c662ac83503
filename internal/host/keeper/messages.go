package keeper

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// reporter takes what a program says that matters beyond its own run. Its
// methods do not block, since the program would block with them.
type reporter interface {
	reportFirstMessage()
	reportText(line string)
	reportDeadline(until time.Time)
	reportMain(main proc.Group)
	storeFiles(m notify.Message)
}

// minWatchdog keeps WATCHDOG_USEC=1 from making the keeper's timer spin.
const minWatchdog = time.Millisecond

// receive acts on one sd_notify message. docs/notify.md lists them.
func (r *run) receive(m notify.Message, to reporter) {
	if !r.accepts(m.Sender) {
		for _, file := range m.Files {
			file.Close()
		}
		return
	}
	if !r.notifies.Swap(true) {
		to.reportFirstMessage()
	}
	if m.Access != "" {
		r.access = m.Access
	}
	if m.MainPID != 0 {
		r.setMain(m.MainPID, to)
	}
	if m.Status != nil {
		to.reportText(*m.Status)
	}
	if m.Store || m.Remove {
		to.storeFiles(m)
	}
	for _, event := range r.events(m) {
		r.Send(event)
	}
	if m.Extend != nil {
		to.reportDeadline(time.Now().Add(*m.Extend))
	}
}

func (r *run) accepts(sender int) bool {
	return r.access != "none" && (r.access == "" || r.access == "all" || sender == 0 || sender == r.main.Load().ID.PID)
}

// events returns what a message means to the policy, in the order that it applies.
func (r *run) events(m notify.Message) (events []policy.Event) {
	add := func(when bool, event policy.Event) {
		if when {
			events = append(events, event)
		}
	}
	add(m.Reloading, policy.Event{Kind: policy.Reloading})
	add(m.Ready, policy.Event{Kind: policy.Reloaded})
	add(m.Ready && r.spec.Ready.Kind == toolctl.ProbeNotify, policy.Event{Kind: policy.Ready})
	add(m.Stopping, policy.Event{Kind: policy.Stopping})
	add(m.Error != "", policy.Event{Kind: policy.Reported, Err: errors.New(text.Printable(m.Error[:min(len(m.Error), 200)]))})
	add(m.RestartReset, policy.Event{Kind: policy.RetriesReset})
	if period := m.WatchdogPeriod; period != nil {
		add(*period == 0, policy.Event{Kind: policy.WatchdogPeriod})
		add(*period > 0, policy.Event{Kind: policy.WatchdogPeriod, Time: max(*period, minWatchdog)})
	}
	add(m.Watchdog, policy.Event{Kind: policy.WatchdogPing})
	if m.Extend != nil {
		add(true, policy.Event{Kind: policy.Extend, Time: *m.Extend})
	}
	add(m.WatchdogTrigger, policy.Event{Kind: policy.Error, Err: errTriggered})
	return events
}

var errTriggered = errors.New("it triggered its watchdog")

// setMain follows MAINPID= to one of the program's own processes, and ignores any other.
func (r *run) setMain(pid int, to reporter) {
	id, err := proc.Identify(pid)
	if err != nil || id == r.main.Load().ID || id == proc.Self() || r.Context.Err() != nil {
		return
	}
	_, detached := id.Getenv(instance.EnvSpawn)
	if descendant := id.Within(proc.Self()) && !detached; !descendant && !slices.Contains(r.group.Members(), id) {
		return
	}
	main := proc.Follow(id)
	r.main.Store(main)
	to.reportMain(proc.GroupOf(id))
	if _, watched := r.followed.LoadOrStore(main, true); !watched {
		go r.watchProcess(main)
	}
}

// How long a program gets to answer its reload signal with RELOADING=1. One that
// sends no messages is only watched for dying of the signal.
const (
	silentReloadWait = 100 * time.Millisecond
	firstReloadWait  = 1200 * time.Millisecond
	knownReloadWait  = 5 * time.Second
)

// reload signals the program. The function waits for the reload, if the program reports it.
func (r *run) reload() (wait func() host.Reloaded) {
	before, patience := r.Snapshot(), silentReloadWait
	if before.Reloads > 0 {
		patience = knownReloadWait
	} else if r.notifies.Load() {
		patience = firstReloadWait
	}
	_ = r.main.Load().ID.Signal(r.spec.ReloadSignal) // an exit ends the run
	return func() host.Reloaded {
		began := func(now policy.Run) bool { return now.Reloads > before.Reloads }
		r.Await(r.Context, func(now policy.Run) bool { return began(now) || !now.Reloading }) // an earlier reload
		ctx, cancel := context.WithTimeout(r.Context, patience)
		defer cancel()
		if r.Await(ctx, began) {
			r.Await(r.Context, func(now policy.Run) bool { return !now.Reloading })
		}
		switch now := r.Snapshot(); {
		case began(now) && now.Reloading && now.Outcome.Cause != nil:
			return host.Reloaded{Err: fmt.Errorf("it ended during the reload: %w", now.Outcome.Cause)}
		case began(now):
			return host.Reloaded{Err: now.ReloadErr}
		case now.Outcome.Kind != policy.Running && now.Outcome.Kind != policy.Stopped:
			return host.Reloaded{Warning: fmt.Sprintf("it ended on its reload signal: %v; set reload_signal to one that it handles, or restart it instead", now.Outcome.Cause)}
		}
		return host.Reloaded{}
	}
}
