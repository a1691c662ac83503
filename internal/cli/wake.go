package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/timer"
	"github.com/toolctl-dev/toolctl/internal/host/keeper"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// wake is what a scheduled task's timer starts.
func (in *invocation) wake(ctx context.Context) error {
	name := in.args[0]
	if in.flags.armSystem {
		return in.armSystem(name)
	}
	t, err := timer.FromEnvironment()
	if err != nil {
		return err
	}
	if in.flags.resident {
		ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
		defer stop()
		return t.Reside(ctx, name, self())
	}
	next, err := t.Wake(ctx, func() error { return in.runScheduled(ctx, t.Dir, name) })
	if !next.IsZero() && os.Getenv("JOURNAL_STREAM") != "" { // elsewhere this would go to the task's log
		in.note(`%s is not run before %s; "toolctl run %[1]s" runs it now`, name, next.Format(time.RFC3339))
	}
	return err
}

// runScheduled turns this process into the keeper of one run, of the task as its manifest declares it now.
func (in *invocation) runScheduled(ctx context.Context, dir instance.Dir, name string) error {
	req := keeper.Request{Dir: dir, Launched: true, Scheduled: true}
	stored, _ := dir.Launch()
	if project := stored.Spec.Project; project != "" {
		if _, err := os.Stat(project); errors.Is(err, fs.ErrNotExist) {
			return in.endSchedule(ctx, dir, stored)
		}
	}
	if in.flags.config == "" {
		in.flags.config = stored.Source
	}
	if in.flags.config != "" {
		d, err := in.declaredTask(name)
		if err != nil {
			dir.Note(instance.Event{State: instance.Scheduled, Reason: fmt.Sprintf("it runs as it was last started, because %v", err)})
		} else {
			spec := d.Spec()
			req.Spec, req.Source, req.Needs = &spec, d.Manifest(), d.describeNeeds()
		}
	}
	if req.Spec == nil && stored.Format != 0 && stored.Spec.Task == nil {
		return fmt.Errorf("%s is not a task; stop it to disarm its timer", name)
	}
	return in.runKeeper(ctx, name, req)
}

func (in *invocation) declaredTask(name string) (*daemon, error) {
	c, err := in.declared()
	if err != nil {
		return nil, err
	}
	d, err := c.lookup(name)
	if err == nil && d.Spec().Task == nil {
		err = fmt.Errorf("%s is not a task in %s", name, d.Manifest())
	}
	return d, err
}

// endSchedule disarms the timer of a deleted project, which also ends this process. An installed
// timer stays, since the directory may be on a disk that is not mounted.
func (in *invocation) endSchedule(ctx context.Context, dir instance.Dir, stored instance.Launch) error {
	reason := "its project " + stored.Spec.Project + " is missing"
	dir.Note(instance.Event{State: instance.Failed, Reason: reason})
	if _, transient := dir.Timer(); !transient {
		return errors.New(reason + `; if it was deleted, "toolctl prune" removes the timer`)
	}
	s, err := supervisor.New(stored.Spec, supervisor.Options{StateDir: dir.Base()})
	if err != nil {
		return err
	}
	return s.Stop(ctx)
}

// armSystem starts the count of slots for "install --system", as the service's account.
func (in *invocation) armSystem(name string) error {
	d, err := in.declaredTask(name)
	if err != nil {
		return err
	}
	return timer.ArmSystem(instance.Dir(d.Dir()), d.Spec().Task.Schedule)
}

const runTimeLayout = "Mon 2006-01-02 15:04:05 MST"

// nextRuns lists the next three runs of a schedule that is armed now.
func (in *invocation) nextRuns(text string) string {
	parsed, _ := schedule.Parse(text) // the Spec is valid
	zone := schedule.CallerZone()
	if !registry.Get(cmp.Or(in.flags.backend, os.Getenv("TOOLCTL_BACKEND"), registry.Native())).TimeZones {
		zone = ""
	}
	var runs []string
	for at := time.Now().In(schedule.Zone(zone)); len(runs) < 3; {
		at = parsed.Next(at)
		runs = append(runs, at.Format(runTimeLayout))
	}
	return strings.Join(runs, ", ")
}

// scheduleNotes describe a scheduled task's last run and its next.
func scheduleNotes(st supervisor.Status) (notes []string) {
	if !st.LastRun.IsZero() && st.LastResult != "" {
		notes = append(notes, fmt.Sprintf("last run %s: %s", st.LastRun.Local().Format(runTimeLayout), st.LastResult))
	}
	if !st.NextRun.IsZero() {
		notes = append(notes, "next run "+st.NextRun.Format(runTimeLayout))
	}
	return notes
}

// runCells are a task's next run, its last, and the result of that, each as one word.
func runCells(st supervisor.Status) []cell {
	cells := make([]cell, 3)
	for i, at := range []time.Time{st.NextRun, st.LastRun} {
		if !at.IsZero() {
			cells[i].text = at.Format(time.RFC3339)
		}
	}
	if cells[2].text = st.LastResult; st.LastResult != "" && st.LastResult != "succeeded" {
		cells[2].text = "failed"
	}
	return cells
}
