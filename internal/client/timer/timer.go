// Package timer is what a scheduled task's timer runs. Every backend wakes the same code, which
// decides whether the task runs. Where there is no service manager, the package is the timer too.
package timer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
)

// Command is the hidden command of toolctl that a timer starts.
const Command = "wake"

// Timer is the timer that has started this process.
type Timer struct {
	Dir instance.Dir
	// The schedule is the one that the timer was armed with. The manifest may have changed since.
	text, zone string
	schedule   schedule.Schedule
}

// FromEnvironment returns the timer that has started this process.
func FromEnvironment() (t Timer, err error) {
	t = Timer{Dir: instance.Dir(os.Getenv(instance.EnvInstance)), text: os.Getenv(instance.EnvSchedule), zone: os.Getenv(instance.EnvTimeZone)}
	if t.Dir == "" || t.text == "" {
		return t, errors.New(`no timer has started this process; to run a task now, use "toolctl run"`)
	}
	t.schedule, err = schedule.Parse(t.text)
	return t, err
}

// ArmSystem starts the count of slots for a timer that is installed for the whole machine.
func ArmSystem(dir instance.Dir, text string) error {
	if err := dir.Make(); err != nil {
		return err
	}
	now := time.Now()
	dir.Note(instance.Event{State: instance.Scheduled, Reason: fmt.Sprintf("the schedule %q was armed as a system service", text)})
	return dir.WriteSlots(instance.Slots{Schedule: text, Handled: now, Armed: now, System: true})
}

func (t Timer) now() time.Time { return time.Now().In(schedule.Zone(t.zone)).Round(0) }

// slots returns the stored state. Without one, as for a timer that toolctl did not arm, no earlier
// slot counts as missed.
func (t Timer) slots(now time.Time) instance.Slots {
	stored, ok := t.Dir.Slots()
	if ok && stored.Schedule == t.text && stored.TimeZone == t.zone {
		return stored
	}
	fresh := instance.Slots{Schedule: t.text, TimeZone: t.zone, Handled: now, Armed: now, System: stored.System}
	if t.schedule.Every == 0 {
		fresh.Handled = now.Add(-10 * time.Second) // so that the slot for which it has fired runs
	}
	return fresh
}

// Wake calls run if a slot is due, and returns its error. If none is, it returns the time of the next.
func (t Timer) Wake(ctx context.Context, run func() error) (next time.Time, err error) {
	if err := t.Dir.Make(); err != nil {
		return next, err
	}
	now := t.now()
	slots := t.slots(now)
	decision := t.schedule.Wake(slots.Handled, now)
	if slots.Armed.Equal(now) && t.schedule.Every == 0 && os.Getenv("TRIGGER_UNIT") != "" {
		decision = schedule.Decision{Run: true, Handled: now} // with nothing stored, trust a systemd timer that fires late
	}
	if err := observe.Sleep(ctx, decision.Wait); err != nil {
		return next, err
	}
	// The slot is stored first, so that a crash does not run it twice. If the disk is full, the run
	// reports that.
	slots.Handled, slots.Woken = decision.Handled, now
	slots.CountsFromWake = strings.HasPrefix(os.Getenv(instance.EnvManager), instance.Systemd+":")
	_ = t.Dir.WriteSlots(slots)
	if !decision.Run {
		return slots.NextRun(now, false), nil
	}
	if _, running, _ := t.Dir.Holder(); running {
		t.noteSkipped(instance.Running, now.Add(decision.Wait))
		return slots.NextRun(now, true), nil
	}
	if !decision.Missed.IsZero() {
		t.Dir.Note(instance.Event{State: instance.Scheduled, Reason: fmt.Sprintf("one run makes up for those missed since %s", decision.Missed.Format(time.DateTime))})
	}
	err = run()

	// A client may have stopped or changed the schedule during the run.
	if slots, ok := t.Dir.Slots(); ok && slots.Handled.Equal(decision.Handled) {
		var skipped time.Time
		if slots.Handled, skipped = t.schedule.Skip(slots.Handled, t.now()); !skipped.IsZero() {
			_ = t.Dir.WriteSlots(slots)
			t.noteSkipped(instance.Scheduled, skipped)
		}
	}
	return next, err
}

func (t Timer) noteSkipped(state instance.State, slot time.Time) {
	t.Dir.Note(instance.Event{State: state, Reason: fmt.Sprintf("the run at %s was skipped, because the task was still running", slot.Format(time.DateTime))})
}

// clockCheck is the longest sleep. Go's timers stop while the machine sleeps, and the clock can be set.
const clockCheck = 20 * time.Second

// Reside is the timer where there is no service manager. At each slot it starts Command for the named
// task, and waits for it. It returns when ctx ends, or when the state directory stops naming this process.
func (t Timer) Reside(ctx context.Context, name, self string) error {
	// The client stores this process's id before it releases the lock.
	if err := lock.AwaitFree(ctx, t.Dir.OperationLock()); err != nil && ctx.Err() == nil {
		return err
	}
	// The slots are followed in memory too, in case the woken process cannot store them.
	slots := t.slots(t.now())
	for ctx.Err() == nil {
		if armed, _ := t.Dir.Timer(); armed.Resident.PID != os.Getpid() || !armed.Resident.Alive() {
			return nil
		}
		now := t.now()
		decision := t.schedule.Wake(slots.Handled, now)
		if !decision.Run || decision.Wait > 0 {
			if decision.Handled.Before(slots.Handled) { // the clock was set back
				slots.Handled = decision.Handled
				_ = t.Dir.WriteSlots(slots)
			}
			_ = observe.Sleep(ctx, min(clockCheck, t.schedule.Next(slots.Handled.In(now.Location())).Sub(now)))
			continue
		}
		launch, _ := t.Dir.Launch() // it names the toolctl that was used last
		if err := runChild(ctx, cmp.Or(launch.Keeper, self), Command, name); err != nil {
			t.Dir.Note(instance.Event{State: instance.Failed, Reason: "the scheduled run could not start: " + err.Error()})
		}
		if stored, ok := t.Dir.Slots(); ok && stored.Handled.After(slots.Handled) {
			slots = stored
		} else {
			slots.Handled, _ = t.schedule.Skip(decision.Handled, t.now())
		}
	}
	return nil
}

// runChild passes the end of ctx on as SIGTERM, and waits for the child in any case.
func runChild(ctx context.Context, argv ...string) error {
	child, err := proc.Start(proc.Command{Path: argv[0], Args: argv, Env: os.Environ(), Files: []*os.File{nil, os.Stdout, os.Stderr}, Session: true})
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = child.ID.Signal(syscall.SIGTERM) })()
	<-child.Done()
	return nil
}
