package supervisor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Action is what a call has done.
type Action string

// The actions.
const (
	Spawned   Action = "spawned"
	Adopted   Action = "adopted"
	Reported  Action = "reported" // adopted, although it is stale
	Restarted Action = "restarted"
	Skipped   Action = "skipped" // it was not running, and was not to be started
)

// Result is the outcome of a start or a restart.
type Result struct {
	Action Action
	// Reason says why it was restarted, or why a stale daemon was kept.
	Reason string
	Status Status
}

// Start adopts the daemon or spawns it, and returns once it is ready. With a
// stale daemon it does what the Spec's OnStale says.
func (s *Supervisor) Start(ctx context.Context) (Result, error) {
	return s.reach(ctx, &goal{})
}

// Arm has the Spec's sockets listen, so that the first connection starts the
// daemon. One that runs already is treated as by Start.
func (s *Supervisor) Arm(ctx context.Context) (Result, error) {
	if len(s.spec.Sockets) == 0 {
		return Result{}, errors.New("a lazy start needs a socket to wait on; declare one in sockets, or start it now")
	}
	return s.reach(ctx, &goal{lazy: true})
}

// Restart replaces the daemon, or starts it. It captures PATH and PassEnv anew.
// Concurrent restarts are served by one new daemon.
func (s *Supervisor) Restart(ctx context.Context) (Result, error) {
	return s.reach(ctx, &goal{renew: always})
}

// RestartIfStale replaces a running daemon if that gains something and the
// Spec's OnStale allows it, with an older version too. It starts nothing else.
func (s *Supervisor) RestartIfStale(ctx context.Context) (Result, error) {
	return s.reach(ctx, &goal{renew: ifStale})
}

// renewal says when a running daemon is replaced.
type renewal int

const (
	implicitly renewal = iota // as the decision says
	ifStale
	always
	never
)

// goal is what a call wants, and how far it has come.
type goal struct {
	renew renewal
	lazy  bool
	// use asks for a connection, which is left in conn.
	use  bool
	conn *wire.Conn
	// neededBy are the daemons that wait for this one.
	neededBy []instance.Dir

	began time.Time
	// found is the holder at the call's first look.
	found proc.ID
	// done is Spawned or Restarted once the call has brought up a daemon.
	done   Action
	reason string
}

func (s *Supervisor) reach(ctx context.Context, g *goal) (Result, error) {
	g.began = time.Now()
	seen, err := s.observe(ctx, g.use)
	if err != nil {
		return Result{}, err
	}
	if seen.held {
		g.found = seen.record.Holder
	}
	if seen.record.State.Serving() && seen.conn != nil && g.renew != always {
		if j := s.judge(ctx, seen, g); j.decision != restartIt {
			return s.adopt(seen, j, g)
		}
	}
	seen.close()
	if _, err := os.Stat(string(s.dir)); err != nil && !seen.held {
		if g.renew == ifStale {
			return s.skip(ctx)
		}
		if _, err := s.resolve(seen, true); err != nil {
			return Result{}, err // before anything is written
		}
	}
	o, err := s.takeTurn(ctx, starting)
	if err != nil {
		return Result{}, err
	}
	defer o.done()
	return o.reach(ctx, g)
}

// errAgain asks for another look, because the instance has changed meanwhile.
var errAgain = errors.New("the daemon keeps changing its state; try again")

func (o *operation) reach(ctx context.Context, g *goal) (Result, error) {
	if err := o.settleClaim(ctx); err != nil {
		return Result{}, err
	}
	limit := o.spec.StopTimeout + o.spec.StartTimeout + o.limits.kill
	deadline := time.Now().Add(limit)
	for {
		seen, err := o.observe(ctx, g.use)
		if err != nil {
			return Result{}, err
		}
		before := g.done
		result, err := o.step(ctx, &seen, g, deadline)
		if before == "" && g.done != "" { // its needs and a first hash may have taken any time
			deadline = time.Now().Add(limit)
		}
		if g.conn == nil {
			seen.close()
		}
		if !errors.Is(err, errAgain) {
			return result, err
		}
		if ctx.Err() != nil || time.Now().After(deadline) && seen.record.State != instance.Unresponsive {
			return Result{}, errors.Join(fmt.Errorf("it is still %s; see its log, or restart it", seen.record.State), ctx.Err())
		}
	}
}

// step acts on one sight of the daemon.
func (o *operation) step(ctx context.Context, seen *sight, g *goal, deadline time.Time) (Result, error) {
	state := seen.record.State
	// A daemon launched since the call began is as good as one launched for it.
	replace := g.renew == always && g.done == "" && seen.record.Holder == g.found
	switch {
	case g.renew == ifStale && g.done == "" && (!seen.held || state == instance.Failed || state == instance.Unresponsive):
		return o.skip(ctx)
	case !seen.held:
		return o.bringUp(ctx, seen, g, Spawned, "")
	case state == instance.Failed && g.done != "":
		return Result{}, o.startError(ctx, seen.record, seen.record.Reason)
	case state == instance.Failed:
		return o.bringUp(ctx, seen, g, Spawned, "")
	case replace || g.renew == always && g.done == "" && state == instance.Unresponsive:
		return o.bringUp(ctx, seen, g, Restarted, "a restart was asked for")
	case state == instance.Unresponsive:
		return o.outwait(ctx, seen, g)
	case state == instance.Listening:
		return o.wake(ctx, seen, g)
	case !state.Serving():
		o.progress("waiting while it is %s", state)
		o.awaitChange(ctx, *seen, deadline)
		return Result{}, errAgain
	}
	j := o.judge(ctx, *seen, g)
	if j.decision != restartIt {
		if g.renew == always && g.done == "" {
			g.done, g.reason = Restarted, "a restart was asked for"
		}
		return o.adopt(*seen, j, g)
	}
	return o.refresh(ctx, seen, j, g)
}

// outwait gives a daemon that does not answer its time. Slow is not dead.
func (o *operation) outwait(ctx context.Context, seen *sight, g *goal) (Result, error) {
	if patience := g.began.Add(o.spec.StartTimeout); time.Now().Before(patience) {
		o.progress("waiting for an answer (up to %s): %s", o.spec.StartTimeout, seen.record.Reason)
		o.awaitChange(ctx, *seen, patience)
		return Result{}, errAgain
	}
	if watched := o.spec.Health.Probe.Kind != "" || o.spec.Watchdog > 0; !watched || g.done != "" {
		return Result{}, fmt.Errorf("%w: %s; restart replaces it", ErrUnresponsive, seen.record.Reason)
	}
	return o.bringUp(ctx, seen, g, Restarted, "it was unresponsive: "+seen.record.Reason)
}

// wake deals with a keeper that listens. It has no program to lose, so a stale
// one is replaced whatever the policy.
func (o *operation) wake(ctx context.Context, seen *sight, g *goal) (Result, error) {
	if g.renew == ifStale {
		g.lazy = true
	}
	verdict := o.staleness(ctx, *seen).Verdict
	switch {
	case verdict.State == stalekey.Stale && g.done == "":
		return o.bringUp(ctx, seen, g, Spawned, "")
	case g.lazy:
		return o.adopt(*seen, judgement{decision: adoptIt, staleness: staleness{Verdict: verdict}}, g)
	}
	if _, err := o.ask(ctx, *seen, wire.Request{Op: wire.OpWake}); err == nil {
		g.done = Spawned
		o.awaitChange(ctx, *seen, time.Now().Add(o.spec.StartTimeout))
	}
	return Result{}, errAgain
}

// judgement is the decision about a serving daemon, with its grounds.
type judgement struct {
	decision
	staleness
	obstacle string
}

func (s *Supervisor) judge(ctx context.Context, seen sight, g *goal) judgement {
	j := judgement{staleness: s.staleness(ctx, seen)}
	f := facts{
		running: true,
		client:  build{s.spec.Contract, s.spec.Version}, daemon: build{seen.record.Contract, seen.record.Version},
		stale: j.State == stalekey.Stale, policy: s.spec.OnStale, busy: seen.busy,
		explicit: g.renew != implicitly, restarted: g.done != "" || g.renew == never,
	}
	if j.decision, j.obstacle = decide(f); j.decision == restartIt && !f.explicit {
		history, _ := s.dir.History() // without it there is no sign of a war
		f.war = atWar(history, identity(j.key.Sum, s.spec.Contract), time.Now())
		j.decision, j.obstacle = decide(f)
	}
	return j
}

// identity is what clients at war disagree about.
func identity(key string, contract toolctl.Contract) string { return key + "/" + contract.String() }

// adopt ends a call with the daemon that was seen.
func (s *Supervisor) adopt(seen sight, j judgement, g *goal) (Result, error) {
	if j.decision == refuseIt {
		seen.close()
		return Result{}, s.skew(seen.record)
	}
	result := Result{Action: g.done, Reason: g.reason, Status: s.describe(seen.record, true)}
	result.Status.setStaleness(j.Verdict)
	switch {
	case g.done != "":
	case j.decision == reportIt:
		result.Action, result.Reason = Reported, j.obstacle
	default:
		result.Action = Adopted
	}
	if g.use {
		g.conn = seen.conn
	} else {
		seen.close()
	}
	return result, nil
}

func (s *Supervisor) skew(record instance.Record) error {
	return &SkewError{Client: s.spec.Contract, Daemon: record.Contract, ClientVersion: s.spec.Version, DaemonVersion: record.Version}
}

func (s *Supervisor) skip(ctx context.Context) (Result, error) {
	status, err := s.status(ctx, false)
	return Result{Action: Skipped, Status: status}, err
}

// startNeeds makes sure of the daemons that this one needs, as they were last
// started. Their own clients decide when they are restarted.
func (o *operation) startNeeds(ctx context.Context, g *goal) error {
	waiting := append(slices.Clone(g.neededBy), o.dir)
	for _, need := range o.spec.Needs {
		opts := Options{StateDir: o.opts.StateDir, Backend: o.opts.Backend, Keeper: o.opts.Keeper, Logger: o.opts.Logger}
		other, err := Find(o.spec.App, need.Name, need.Project, opts)
		if err == nil && slices.Contains(waiting, other.dir) {
			err = errors.New("it needs this daemon in turn; break the cycle")
		}
		if err == nil {
			other.needed = true
			_, err = other.reach(ctx, &goal{renew: never, lazy: g.lazy && len(other.spec.Sockets) > 0, neededBy: waiting})
		}
		if err != nil {
			return fmt.Errorf("it needs %s: %w", need.Name, err)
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
