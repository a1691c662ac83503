package execute

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// need returns the Daemon of a need: the one that the caller gave, or else one
// with the Spec that it was last started with.
func (d *Daemon) need(need toolctl.Need) (other *Daemon, given bool, err error) {
	for _, other := range d.opts.Needs {
		if other.spec.Name == need.Name && other.spec.Project == need.Project {
			return other, true, nil
		}
	}
	other, err = d.opts.Find(need)
	return other, false, err
}

// walkNeeds visits each need that can be found, directly or through others, once.
func (d *Daemon) walkNeeds(visit func(*Daemon)) {
	visited := map[instance.Dir]bool{d.dir: true}
	var walk func(*Daemon)
	walk = func(from *Daemon) {
		for _, need := range from.spec.Needs {
			if other, _, err := from.need(need); err == nil && !visited[other.dir] {
				visited[other.dir] = true
				visit(other)
				walk(other)
			}
		}
	}
	walk(d)
}

// Needs returns what the daemon's needs give it, with their ports as they are now.
func (d *Daemon) Needs() instance.Needs { return d.describeNeeds(nil).Current() }

func (d *Daemon) describeNeeds(path []instance.Dir) (needs instance.Needs) {
	if d.opts.StoredNeeds != nil || slices.Contains(path, d.dir) {
		return d.opts.StoredNeeds
	}
	for _, need := range d.spec.Needs {
		if other, _, err := d.need(need); err == nil { // a start reports one that is unknown
			needs = append(needs, other.asNeed(append(slices.Clone(path), d.dir)))
		}
	}
	return needs
}

func (d *Daemon) asNeed(path []instance.Dir) instance.Need {
	return d.dir.AsNeed(d.spec, func() instance.Needs { return d.describeNeeds(path) })
}

// Exports returns the daemon's own exports, and names a daemon whose port is not known yet.
func (d *Daemon) Exports() (exports map[string]string, unknown string) {
	return instance.Needs{d.asNeed(nil)}.Current()[0].Variables()
}

func (d *Daemon) needsTask() (found bool) {
	d.walkNeeds(func(other *Daemon) { found = found || other.spec.Task != nil })
	return found
}

// mayBeBuilt reports whether err is about a missing file that a needed task may make.
func (d *Daemon) mayBeBuilt(err error) bool { return errors.Is(err, fs.ErrNotExist) && d.needsTask() }

// Environ returns the variables that the Spec gives its program.
func (d *Daemon) Environ() (map[string]string, error) {
	l, err := d.dir.Capture(d.spec)
	if err != nil {
		return nil, err
	}
	port := d.spec.Port.Min
	if port != d.spec.Port.Max {
		port = d.dir.Record().Port
	}
	l.Needs, l.Spec.Command = d.Needs(), []string{"/bin/sh"} // its own program may not exist yet
	program, err := l.Resolve(port)
	maps.DeleteFunc(program.Env, func(name, _ string) bool {
		_, declared := program.Declared[name]
		return !declared && name != "PORT"
	})
	return program.Env, err
}

// updateNeeds comes before the look at the daemon itself. It starts the needs that
// the caller gave and runs their due tasks, any of which can make the daemon stale.
func (d *Daemon) updateNeeds(ctx context.Context, goal Goal) error {
	if len(d.opts.Needs) == 0 {
		return nil
	}
	if goal.Renew == plan.IfStale && len(goal.neededBy) == 0 {
		if _, held, _ := d.dir.Holder(); !held {
			return nil // it is not going to be started
		}
	}
	return d.reachNeeds(ctx, goal, false)
}

// StartNeeds comes before a launch. It starts every need that is not up, and also runs the
// tasks that run at each launch.
func (d *Daemon) StartNeeds(ctx context.Context, goal Goal) error {
	ctx, _ = batchOf(ctx)
	return d.reachNeeds(ctx, goal, true)
}

func (d *Daemon) reachNeeds(ctx context.Context, goal Goal, launching bool) error {
	ctx, b := batchOf(ctx)
	path := append(slices.Clone(goal.neededBy), d.dir)
	errs := make([]error, len(d.spec.Needs))
	var group sync.WaitGroup
	for i, need := range d.spec.Needs {
		other, given, err := d.need(need)
		switch {
		case !launching && !given:
			continue
		case err == nil && slices.Contains(path, other.dir):
			err = errors.New("it needs this daemon in turn; break the cycle")
		}
		if errs[i] = err; err != nil {
			continue
		}
		next := Goal{Renew: plan.Never, Lazy: goal.Lazy, Unattended: goal.Unattended, OnlyTasks: goal.OnlyTasks, KeepStopped: goal.KeepStopped, neededBy: path, nested: goal.nested}
		if !launching && goal.Renew == plan.IfStale {
			next.Renew = plan.IfStale
		} else if given && goal.Renew == plan.Implicitly {
			next.Renew = plan.Implicitly
		}
		key := batchKey{other.dir, goal.Lazy && len(other.spec.Sockets) > 0}
		switch {
		case b.succeeded(key):
		case other.spec.Task == nil && !launching && goal.Renew == plan.IfStale:
			// Its own caller restarts it, and one that is stopped stays so.
		case other.spec.RunsAtEachLaunch() && !launching:
			group.Go(func() { errs[i] = other.updateNeeds(ctx, next) })
		case other.spec.RunsAtEachLaunch() && goal.Lazy:
			group.Go(func() { errs[i] = errors.Join(other.Remember(ctx), other.reachNeeds(ctx, next, true)) })
		default:
			next.Lazy = key.lazy
			group.Go(func() { _, errs[i] = b.once(ctx, key, func() (Outcome, error) { return other.reachAsNeed(ctx, next) }) })
		}
	}
	group.Wait()
	for i, err := range errs {
		if err != nil {
			return fmt.Errorf("it needs %s: %w", d.spec.Needs[i].Name, err)
		}
	}
	return nil
}

func (d *Daemon) reachAsNeed(ctx context.Context, goal Goal) (outcome Outcome, err error) {
	if d.spec.Task == nil && goal.OnlyTasks {
		seen, err := d.in.Observe(ctx, false)
		if seen.Close(); err == nil && (!seen.Held || !seen.Record.State.Serving()) {
			err = errors.New("the daemon is not running")
		}
		return Outcome{}, err
	}
	if d.spec.Task == nil && goal.KeepStopped && d.isStopped() {
		return Outcome{}, errors.New("it is stopped; start it")
	}
	outcome, err = d.reach(ctx, goal)
	if err == nil && d.opts.Reached != nil {
		d.opts.Reached(outcome)
	}
	return outcome, err
}

// startNeedsOnce starts the needs before the call's first launch. That can
// take any time and change the program, so the caller has to look again.
func (o *operation) startNeedsOnce(ctx context.Context, c *call) error {
	if c.needsStarted || len(o.spec.Needs) == 0 {
		return nil
	}
	c.needsStarted = true
	goal := c.Goal
	goal.nested = true
	if l, err := o.preview(false); goal.Lazy && err == nil && l.program.Argv == nil {
		goal.Lazy = false // the task that makes the program cannot wait for a connection
	}
	defer o.waitForNeeds()()
	if err := o.reachNeeds(ctx, goal, true); err != nil {
		return err
	}
	return errAgain
}

// Remember stores the launch of an instance that does not run, so that a later
// process can start it by its name alone.
func (d *Daemon) Remember(ctx context.Context) error {
	o, err := d.begin(ctx, instance.Start, true)
	if err != nil {
		return err
	}
	defer o.end()
	l, err := o.preview(true)
	if err != nil {
		return err
	}
	l.next.Backend, l.next.Unit, l.next.Shape = cmp.Or(l.last.Backend, instance.Detached), l.last.Unit, l.last.Shape
	return o.dir.WriteLaunch(l.next, true)
}
