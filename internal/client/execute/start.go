package execute

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Goal is what a call wants.
type Goal struct {
	Renew plan.Renewal
	// Lazy leaves the start of the program to the first connection.
	Lazy bool
	// Use asks for a connection.
	Use bool
	// Unattended says that no user made the call, so its environment is not captured.
	// With OnlyTasks, a daemon among the needs is required to run, and is not started.
	Unattended, OnlyTasks bool
	// Revive lets IfStale start a daemon that has failed. KeepStopped makes a need
	// that is stopped an error.
	Revive, KeepStopped bool
	// neededBy are those that wait for this one, and nested says that one of them holds its lock.
	neededBy []instance.Dir
	nested   bool
}

// Action is what a call has done. Package supervisor describes the values.
type Action string

// The actions.
const (
	Spawned   Action = "spawned"
	Adopted   Action = "adopted"
	Reported  Action = "reported"
	Restarted Action = "restarted"
	Skipped   Action = "skipped"
	Ran       Action = "ran"
)

// Outcome is the end of a call.
type Outcome struct {
	Action Action
	Reason string
	// Record describes the daemon, unless the call was Skipped. Live says that
	// its holder runs.
	Record  instance.Record
	Live    bool
	Verdict stalekey.Verdict
	// UpToDate says that a task was found done and not due.
	UpToDate bool
	// Conn is set if the Goal asked for it.
	Conn *wire.Conn
}

// call is a Goal, and how far it has come.
type call struct {
	Goal
	// began is when the call looked first, and since when its command began.
	began, since time.Time
	needsStarted bool
	// found is the holder at the first look.
	found proc.ID
	// done is set once the call has launched a daemon.
	done   Action
	reason string
	// stopped is the reason of a restart whose old daemon is gone, and reattach
	// has its state. Both last through a second try of the launch.
	stopped  string
	reattach Reattach
}

// Reach brings the daemon to the goal. One that is there already costs no lock.
func (d *Daemon) Reach(ctx context.Context, goal Goal) (Outcome, error) {
	if d.spec.Scheduled() {
		return d.armSchedule(ctx, goal.Renew)
	} else if err := d.removeOldSchedule(ctx); err != nil {
		return Outcome{}, err
	}
	if d.spec.Task != nil && goal.Renew == plan.IfStale {
		return Outcome{Action: Skipped}, nil
	}
	ctx, b := batchOf(ctx)
	outcome, err := d.reach(ctx, goal)
	if goal.Renew != plan.IfStale {
		b.note(batchKey{d.dir, goal.Lazy}, err)
	}
	return outcome, err
}

func (d *Daemon) reach(ctx context.Context, goal Goal) (Outcome, error) {
	if err := d.updateNeeds(ctx, goal); err != nil {
		return Outcome{}, err
	}
	_, b := batchOf(ctx)
	c := &call{Goal: goal, began: time.Now(), since: b.began}
	if d.spec.Task != nil {
		return d.runTask(ctx, c)
	}
	seen, err := d.in.Observe(ctx, c.Use)
	if err != nil {
		return Outcome{}, err
	}
	if seen.Held {
		c.found = seen.Record.Holder
	}
	if seen.Record.State.Serving() && seen.Conn != nil && c.Renew != plan.Always {
		if j := d.judge(ctx, seen, c); j.decision != plan.Replace {
			return d.adopt(ctx, seen, j, c)
		}
	}
	seen.Close()
	if _, err := os.Stat(string(d.dir)); err != nil && !seen.Held {
		if c.Renew == plan.IfStale {
			return Outcome{Action: Skipped}, nil
		}
		if _, err := d.resolve(seen, true); err != nil && !d.mayBeBuilt(err) {
			return Outcome{}, err // before anything is written
		}
	}
	o, err := d.begin(ctx, instance.Start, c.nested)
	if err != nil {
		return Outcome{}, err
	}
	defer o.end()
	defer d.startWatcher(ctx)
	return o.converge(ctx, c)
}

// errAgain asks for another look, because the instance has changed meanwhile.
var errAgain = errors.New("the daemon keeps changing its state; try again")

// converge looks and acts until the goal is reached.
func (o *operation) converge(ctx context.Context, c *call) (Outcome, error) {
	if err := o.settleClaim(ctx); err != nil {
		return Outcome{}, err
	}
	limit := o.spec.StopTimeout + o.spec.StartTimeout + o.in.Timeouts.Kill
	deadline := time.Now().Add(limit)
	for {
		seen, err := o.in.Observe(ctx, c.Use)
		if err != nil {
			return Outcome{}, err
		}
		before, hadNeeds := c.done, c.needsStarted
		outcome, err := o.move(ctx, seen, c, deadline)
		if before == "" && c.done != "" || hadNeeds != c.needsStarted { // its needs and a first hash may have taken any time
			deadline = time.Now().Add(limit)
		}
		if outcome.Conn == nil {
			seen.Close()
		}
		if !errors.Is(err, errAgain) {
			return outcome, err
		}
		if extra := o.extraTime(); extra > time.Until(deadline) && extra > 0 {
			deadline = time.Now().Add(extra)
		}
		if ctx.Err() != nil || time.Now().After(deadline) && seen.Record.State != instance.Unresponsive {
			return Outcome{}, errors.Join(fmt.Errorf("it is still %s; see its log, or restart it", seen.Record.State), ctx.Err())
		}
	}
}

const restartAskedFor = "a restart was asked for"

// move acts on one observation.
func (o *operation) move(ctx context.Context, seen observe.Observation, c *call, deadline time.Time) (Outcome, error) {
	switch plan.Next(plan.Progress{
		Renew: c.Renew, Launched: c.done != "" || c.stopped != "" && !seen.Held,
		Revive: c.Revive, Crashed: seen.Record.Crashed(),
		Held: seen.Held, Same: seen.Record.Holder == c.found && !seen.Record.UpgradedSince(c.began), State: seen.Record.State,
	}) {
	case plan.Skip:
		return Outcome{Action: Skipped}, nil
	case plan.Spawn:
		return o.start(ctx, seen, c, "")
	case plan.Restart:
		return o.start(ctx, seen, c, restartAskedFor)
	case plan.Fail:
		return Outcome{}, o.startError(ctx, seen.Record, seen.Record.Reason)
	case plan.AwaitResponse:
		return o.awaitResponse(ctx, seen, c)
	case plan.Wake:
		return o.wake(ctx, seen, c)
	case plan.AwaitChange:
		o.progress("waiting while it is %s", seen.Record.State)
		o.in.AwaitChange(ctx, seen, deadline)
		return Outcome{}, errAgain
	}
	j := o.judge(ctx, seen, c)
	if j.decision == plan.Replace {
		return o.refresh(ctx, seen, j, c)
	}
	if c.Renew == plan.Always && c.done == "" {
		c.done, c.reason = Restarted, restartAskedFor
	}
	return o.adopt(ctx, seen, j, c)
}

// start launches the daemon in place of whatever was seen. A restart has a reason.
func (o *operation) start(ctx context.Context, seen observe.Observation, c *call, restart string) (Outcome, error) {
	if err := o.startNeedsOnce(ctx, c); err != nil {
		return Outcome{}, err
	}
	_, installed := o.in.Installed()
	recapture := c.Renew == plan.Always || restart == "" && c.stopped == "" && !installed && !c.Unattended && c.Renew != plan.IfStale
	l, err := o.prepare(ctx, seen, recapture, c.Lazy)
	if err != nil {
		return Outcome{}, err
	}
	l.Restart, l.cause.Reason = restart != "", restart
	return o.launch(ctx, l, plan.Launch(l.Situation), c)
}

// refresh replaces a daemon that is stale or incompatible.
func (o *operation) refresh(ctx context.Context, seen observe.Observation, j judgement, c *call) (Outcome, error) {
	if err := o.startNeedsOnce(ctx, c); err != nil {
		return Outcome{}, err
	}
	l, err := o.prepare(ctx, seen, j.NewShell, false)
	if err != nil {
		return Outcome{}, fmt.Errorf("the running daemon is left alone, because its replacement cannot launch: %w", err)
	}
	l.Restart, l.IfIdle = true, o.spec.OnStale == toolctl.StaleWhenIdle
	l.cause.Reason, l.ofStale = "it was stale: "+summary(j.Reasons), j.State == stalekey.Stale
	if j.State != stalekey.Stale {
		l.cause.Reason = fmt.Sprintf("it spoke contract %s, and a client needed %s", seen.Record.Contract, o.spec.Contract)
	}
	if c.Renew == plan.Implicitly {
		l.cause.From, l.cause.To = buildID(seen.Record.Key, seen.Record.Contract), j.target(o.spec.Contract)
	}
	return o.launch(ctx, l, plan.Launch(l.Situation), c)
}

// awaitResponse gives a daemon that does not answer its time, as it may only be slow.
func (o *operation) awaitResponse(ctx context.Context, seen observe.Observation, c *call) (Outcome, error) {
	if deadline := c.began.Add(o.spec.StartTimeout); time.Now().Before(deadline) {
		o.progress("waiting for an answer (up to %s): %s", o.spec.StartTimeout, seen.Record.Reason)
		o.in.AwaitChange(ctx, seen, deadline)
		return Outcome{}, errAgain
	}
	if watched := o.spec.Health.Probe.Kind != "" || o.spec.Watchdog > 0; !watched || c.done != "" {
		return Outcome{}, fmt.Errorf("%w: %s; restart replaces it", observe.ErrUnresponsive, seen.Record.Reason)
	}
	return o.start(ctx, seen, c, "it was unresponsive: "+seen.Record.Reason)
}

// wake deals with a keeper that listens. It has no program to lose, so a stale
// one is replaced whatever the policy.
func (o *operation) wake(ctx context.Context, seen observe.Observation, c *call) (Outcome, error) {
	c.Lazy = c.Lazy || c.Renew == plan.IfStale
	staleness := o.in.Staleness(ctx, seen)
	switch {
	case staleness.State == stalekey.Stale && c.done == "":
		return o.start(ctx, seen, c, "")
	case c.Lazy:
		return o.adopt(ctx, seen, judgement{Staleness: staleness}, c)
	}
	if _, err := o.in.Ask(ctx, seen, wire.Request{Op: wire.OpWake}); err == nil {
		c.done = Spawned
		o.in.AwaitChange(ctx, seen, time.Now().Add(o.spec.StartTimeout))
	}
	return Outcome{}, errAgain
}

// judgement is the decision about a serving daemon, with its grounds.
type judgement struct {
	observe.Staleness
	decision plan.Decision
	obstacle string
}

func (d *Daemon) judge(ctx context.Context, seen observe.Observation, c *call) judgement {
	j := judgement{Staleness: d.in.Staleness(ctx, seen)}
	f := plan.Facts{
		Client: plan.Build{Contract: d.spec.Contract, Version: d.spec.Version},
		Daemon: plan.Build{Contract: seen.Record.Contract, Version: seen.Record.Version},
		Stale:  j.State == stalekey.Stale, Policy: d.spec.OnStale, Busy: seen.Busy,
		Explicit: c.Renew != plan.Implicitly, Restarted: c.done != "" || c.Renew == plan.Never,
	}
	if j.decision, j.obstacle = plan.Decide(f); j.decision == plan.Replace && !f.Explicit {
		history, _ := d.dir.History() // without it, no restart is counted
		f.OverBudget = plan.OverBudget(history, j.target(d.spec.Contract), time.Now())
		j.decision, j.obstacle = plan.Decide(f)
	}
	return j
}

// buildID detects clients that keep replacing each other's build.
func buildID(key string, contract toolctl.Contract) string { return key + "/" + contract.String() }

// target is the buildID of the replacement. Clients share the code on disk, so
// a change in it is never a return to a build that was replaced.
func (j judgement) target(contract toolctl.Contract) string {
	if j.CodeChanged {
		return buildID(j.Key.Sum+"+code", contract)
	}
	return buildID(j.Key.Sum, contract)
}

// adopt ends a call with the daemon that was seen.
func (d *Daemon) adopt(ctx context.Context, seen observe.Observation, j judgement, c *call) (Outcome, error) {
	if c.stopped != "" && seen.Record.Holder != c.found {
		if err := c.finish(ctx, seen.Record); err != nil {
			seen.Close()
			return Outcome{}, err
		}
	}
	if j.decision == plan.Refuse {
		seen.Close()
		return Outcome{}, d.SkewError(seen.Record)
	}
	outcome := Outcome{Action: c.done, Reason: c.reason, Record: seen.Record, Live: true, Verdict: j.Verdict}
	switch {
	case c.done != "":
	case j.decision == plan.Report:
		outcome.Action, outcome.Reason = Reported, j.obstacle
	default:
		outcome.Action = Adopted
	}
	if c.Use {
		outcome.Conn = seen.Conn
	} else {
		seen.Close()
	}
	return outcome, nil
}

// finish notes that a new daemon runs, and gives it the old one's state.
func (c *call) finish(ctx context.Context, fresh instance.Record) error {
	if c.done == "" {
		if c.done, c.reason = Spawned, c.stopped; c.stopped != "" {
			c.done = Restarted
		}
	}
	reattach := c.reattach
	if c.reattach, c.stopped = nil, ""; reattach != nil {
		if err := reattach(ctx, fresh); err != nil {
			return fmt.Errorf("the new daemon runs, but could not be given the captured state: %w", err)
		}
	}
	return nil
}

func summary(reasons []string) string {
	const shown = 3
	if len(reasons) > shown {
		return fmt.Sprintf("%s; and %d more", strings.Join(reasons[:shown], "; "), len(reasons)-shown)
	}
	return strings.Join(reasons, "; ")
}
