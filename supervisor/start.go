package supervisor

import (
	"context"
	"errors"
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// Action is what a call has done.
type Action string

// The actions.
const (
	Spawned   Action = "spawned"
	Adopted   Action = "adopted"
	Reported  Action = "reported" // adopted, although it is stale
	Restarted Action = "restarted"
	Skipped   Action = "skipped" // it was not running, and was not to be started; or a task was not due
	Ran       Action = "ran"     // a task
)

// Result is the outcome of a start or a restart.
type Result struct {
	Action Action
	// Reason says why it was restarted, or why a stale daemon was kept.
	Reason string
	Status Status
}

// Start adopts the daemon or spawns it, and returns once it is ready. With a
// stale daemon it does what the Spec's OnStale says. A task it runs if that is due,
// and waits for; the run goes on if ctx ends, and its failure is a [*StartError].
// A task with a schedule is not run: its timer is armed.
func (s *Supervisor) Start(ctx context.Context) (Result, error) {
	return s.reach(ctx, execute.Goal{})
}

// Arm has the Spec's sockets listen, so that the first connection starts the
// daemon. One that runs already is treated as by Start.
func (s *Supervisor) Arm(ctx context.Context) (Result, error) {
	if len(s.spec.Sockets) == 0 {
		return Result{}, errors.New("a lazy start needs a socket to wait on; declare one in sockets, or start it now")
	}
	return s.reach(ctx, execute.Goal{Lazy: true})
}

// Restart replaces the daemon, or starts it. It captures PATH and PassEnv again.
// Concurrent restarts are served by one new daemon. A task runs, due or not,
// unless it has a schedule: then it is only armed.
func (s *Supervisor) Restart(ctx context.Context) (Result, error) {
	return s.reach(ctx, execute.Goal{Renew: plan.Always})
}

// RestartIfStale replaces a running daemon if that gains something and the
// Spec's OnStale allows it, with an older version too. It starts nothing else.
func (s *Supervisor) RestartIfStale(ctx context.Context) (Result, error) {
	return s.reach(ctx, execute.Goal{Renew: plan.IfStale})
}

func (s *Supervisor) reach(ctx context.Context, goal execute.Goal) (Result, error) {
	outcome, err := s.daemon.Reach(ctx, goal)
	return s.result(ctx, outcome, err)
}

func (s *Supervisor) result(ctx context.Context, outcome execute.Outcome, err error) (Result, error) {
	if err != nil {
		return Result{}, s.nameHolder(ctx, public(err))
	}
	result := Result{Action: Action(outcome.Action), Reason: outcome.Reason}
	if outcome.UpToDate { // a second look would compute its key again
		result.Status = s.lastRunStatus(s.dir.TaskRun(), observe.Observation{Record: s.dir.Record()})
		return result, nil
	}
	if result.Action == Skipped || s.spec.Task != nil {
		result.Status, err = s.status(ctx, false)
		return result, err
	}
	result.Status = s.describe(outcome.Record, outcome.Live)
	result.Status.setStaleness(outcome.Verdict)
	return result, nil
}

// Stop ends the daemon and closes its sockets, and returns once it is gone. Its
// workers live on. Stopping a daemon that does not run is fine.
func (s *Supervisor) Stop(ctx context.Context) error { return public(s.daemon.Stop(ctx, false)) }

// Kill is Stop, and also ends the daemon's workers before it returns.
func (s *Supervisor) Kill(ctx context.Context) error { return public(s.daemon.Stop(ctx, true)) }

// Check reports what would keep a launch from being made now, such as a missing
// program, directory or env file. It changes nothing.
func (s *Supervisor) Check() error { return s.daemon.Check() }

// Reload sends the daemon's program its ReloadSignal, or has a native daemon
// run its Reload function. It waits for that function, and for a program that
// answers with RELOADING=1.
func (s *Supervisor) Reload(ctx context.Context) error {
	seen, err := s.in.Observe(ctx, false)
	if err != nil {
		return err
	}
	defer seen.Close()
	switch {
	case seen.Record.State == instance.Unresponsive && seen.Held:
		return ErrUnresponsive
	case !seen.Held || !seen.Record.State.Serving():
		return ErrNotRunning
	}
	ctx, cancel := s.daemon.ReloadTimeout(ctx)
	defer cancel()
	resp, err := observe.Exchange(ctx, seen.Conn, wire.Request{Op: wire.OpReload, Wait: true})
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("it is still reloading; see its log, or raise start_timeout: %w", err)
	case errors.Is(err, observe.ErrUnsent):
		return ErrNotRunning
	case resp.Warning != "":
		s.opts.Logger.Warn(s.spec.Name + ": " + resp.Warning)
	}
	return err
}
