package host

import (
	"context"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Monitor applies the policy to one run: it keeps the run's timer, and carries
// out the policy's actions. Its methods are safe for concurrent use.
type Monitor struct {
	// Context ends when the run is to end.
	Context context.Context
	// Ready is closed once the run has been ready.
	Ready chan struct{}

	spec    toolctl.Spec
	end     context.CancelFunc
	mu      sync.Mutex
	run     policy.Run
	timer   *time.Timer
	publish func(instance.State, string)
	kill    context.CancelFunc
	changed chan struct{} // if not nil, closed at the next event
}

// NewMonitor begins a run.
func NewMonitor(spec toolctl.Spec) *Monitor {
	m := &Monitor{Ready: make(chan struct{}), spec: spec, run: policy.NewRun(spec, time.Now())}
	m.Context, m.end = context.WithCancel(context.Background())
	m.mu.Lock()
	defer m.mu.Unlock()
	m.timer = time.AfterFunc(time.Until(m.run.Deadline()), func() { m.Send(policy.Event{Kind: policy.Timer}) })
	return m
}

// Send applies an event.
func (m *Monitor) Send(event policy.Event) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before, deadline := m.run.State, m.run.Deadline()
	action := m.run.Apply(event, time.Now())
	if next := m.run.Deadline(); next.IsZero() {
		m.timer.Stop()
	} else if !next.Equal(deadline) || event.Kind == policy.Timer {
		m.timer.Reset(time.Until(next))
	}
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
	switch {
	case action.Kill:
		m.kill()
	case action.End:
		m.end()
	case action.State != "" && before == instance.Starting:
		close(m.Ready)
	case action.State != "" && m.publish != nil:
		m.publish(action.State, action.Reason)
	}
}

// Publish passes the state of a run that has been ready to set, now and at each change.
func (m *Monitor) Publish(set func(state instance.State, reason string)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.publish = set
	set(m.run.State, "")
}

// Snapshot returns the run as it is now.
func (m *Monitor) Snapshot() policy.Run {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.run
}

// Outcome says why Context has ended.
func (m *Monitor) Outcome() policy.Outcome { return m.Snapshot().Outcome }

// Await reports whether a condition came to hold before ctx ended.
func (m *Monitor) Await(ctx context.Context, holds func(policy.Run) bool) bool {
	for {
		m.mu.Lock()
		if m.changed == nil {
			m.changed = make(chan struct{})
		}
		run, changed := m.run, m.changed
		m.mu.Unlock()
		if holds(run) {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// StopTimeout starts the stop timeout of a run that has ended. The context ends
// with it, which is later if the program asks for time.
func (m *Monitor) StopTimeout() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.Background())
	m.mu.Lock()
	m.kill = cancel
	m.mu.Unlock()
	m.Send(policy.Event{Kind: policy.Signalled})
	return ctx, func() { m.Send(policy.Event{Kind: policy.Gone}); cancel() }
}

// WatchHealth repeats a health check until the run ends.
func (m *Monitor) WatchHealth(check func(context.Context) error) {
	probe.Repeat(m.Context, m.spec.Health, check, func(err error) { m.Send(policy.Event{Kind: policy.HealthChecked, Err: err}) })
}

// WatchIdle returns when the run ends, and ends it if it is idle for the Spec's time.
func (m *Monitor) WatchIdle(e *Engine, busy func() bool) {
	if m.spec.Idle > 0 && e.Activity.CloseWhenIdle(m.Context, m.spec.Idle, func() bool { return e.Sockets().Pending() || busy != nil && busy() }) {
		m.Send(policy.Event{Kind: policy.Idle})
	}
}
