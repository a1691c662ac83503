package instance

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// State is a daemon's state as the holder of the instance lock reports it.
type State string

// The states that a holder reports.
const (
	Stopped      State = "stopped"
	Listening    State = "listening"
	Starting     State = "starting"
	Ready        State = "ready"
	Reloading    State = "reloading"
	Degraded     State = "degraded"
	Unresponsive State = "unresponsive"
	Restarting   State = "restarting"
	Stopping     State = "stopping"
	Failed       State = "failed"
	Running      State = "running"   // a task
	Done         State = "done"      // a task
	Scheduled    State = "scheduled" // a task, in its history
)

// Serving reports whether the daemon takes requests.
func (s State) Serving() bool { return s == Ready || s == Reloading || s == Running || s == Degraded }

// The backends, as records and launches name them.
const (
	Detached = "detached"
	Systemd  = "systemd"
	Launchd  = "launchd"
)

// Record is the status of the holder of the instance lock: a keeper or a native daemon. Only the
// holder writes it. It outlives the holder, so it does not show that the holder is alive.
type Record struct {
	Format int     `json:"format"`
	Holder proc.ID `json:"holder,omitzero"`
	// Session is set if the holder leads a session, whose processes then all belong to it.
	Session proc.Group `json:"session,omitzero"`
	// DaemonName is the daemon's name according to its own code.
	DaemonName string `json:"tenant,omitempty"`
	Control    string `json:"control,omitempty"`
	Backend    string `json:"backend,omitempty"`
	Unit       string `json:"unit,omitempty"`
	Why        string `json:"why,omitempty"` // this backend was chosen

	// Hosted says that the holder is a keeper, and Program is what it runs now.
	Hosted  bool       `json:"hosted,omitempty"`
	Program proc.Group `json:"program,omitzero"`
	// NeedsFailed says that the last try did not get as far as the program.
	NeedsFailed bool `json:"needs_failed,omitempty"`
	// Notifies says that the program has sent an sd_notify message.
	Notifies bool `json:"notifies,omitempty"`
	// Main is the process that the program has named with MAINPID=, if any.
	Main proc.Group `json:"main,omitzero"`
	// Others are the groups of the second program, while an Upgrade is under way.
	Others  []proc.Group `json:"others,omitempty"`
	Upgrade Upgrade      `json:"upgrade,omitzero"`
	// Features are those of a keeper. The first release has none.
	Features []string `json:"features,omitempty"`

	State  State  `json:"state"`
	Reason string `json:"reason,omitempty"`
	Text   string `json:"text,omitempty"` // the last STATUS= line
	// Served says that this holder has been ready, and Ended that it has shut down cleanly.
	Served  bool      `json:"served,omitempty"`
	Ended   bool      `json:"ended,omitempty"`
	Started time.Time `json:"started,omitzero"`
	Since   time.Time `json:"since,omitzero"`
	ReadyAt time.Time `json:"ready_at,omitzero"` // when the holder was first ready
	NextTry time.Time `json:"next_try,omitzero"` // the end of the pause after a failure
	// Deadline is the time until which the program has asked for no timeout to pass.
	Deadline time.Time `json:"deadline,omitzero"`

	Port     int               `json:"port,omitempty"`
	Sockets  map[string]string `json:"sockets,omitempty"`
	Restarts int               `json:"restarts,omitempty"`
	Strikes  int               `json:"strikes,omitempty"`
	LastExit string            `json:"last_exit,omitempty"`
	// Attempt names the marker that precedes the current run's output.
	Attempt string `json:"attempt,omitempty"`

	Version  string           `json:"version,omitempty"`
	Contract toolctl.Contract `json:"contract,omitzero"`
	Key      string           `json:"key,omitempty"`
	// Tracks says that the holder has imports or libraries to report changes in.
	Tracks bool `json:"tracks,omitempty"`
	// Path is the captured PATH, which a comparison of keys needs.
	Path        string         `json:"path,omitempty"`
	StopSignal  syscall.Signal `json:"stop_signal,omitempty"`
	StopTimeout time.Duration  `json:"stop_timeout,omitempty"`
}

// RecordPath is where the Record is kept.
func (d Dir) RecordPath() string { return d.file("record.json") }

// Record returns the last holder's record, which is zero if it is missing or
// damaged.
func (d Dir) Record() Record {
	r, _ := read[Record](d.RecordPath())
	return r
}

// WriteRecord stores r. The caller must hold the instance lock.
func (d Dir) WriteRecord(r Record) error {
	r.Format = Format
	err := write(d.RecordPath(), r, files.Replace)
	if err != nil && r.Ended {
		os.Remove(d.RecordPath()) // or the last one would report a crash
	}
	return err
}

// Holder reports whether the instance lock is held, and by whom. The ID is zero until a new holder
// has written it.
func (d Dir) Holder() (id proc.ID, held bool, err error) {
	held, note, err := lock.Inspect(d.InstanceLock())
	if held && json.Unmarshal(note, &id) != nil {
		id = proc.ID{}
	}
	return id, held, err
}

// Crashed reports whether a holder that is gone ended without a clean shutdown during this boot.
func (r Record) Crashed() bool { return !r.Ended && r.Holder.Local() }

// Exiting reports whether a holder has shut down but not exited. It releases the instance lock
// first, and its other resources only when it exits.
func (r Record) Exiting() bool { return r.Ended && r.Holder != proc.Self() && r.Holder.Alive() }

// AwaitExit waits a limited time for a holder that has shut down to exit. One that was run by hand
// may keep running, so the time counts from its shutdown.
func (r Record) AwaitExit(ctx context.Context, spec toolctl.Spec) {
	if !r.Exiting() {
		return
	}
	limit := max(time.Second, min(spec.StopTimeout, spec.StartTimeout/2))
	ctx, cancel := context.WithTimeout(ctx, limit-max(0, time.Since(r.Since)))
	defer cancel()
	_ = r.Holder.Wait(ctx)
}

// PID returns the program's pid, which is zero while there is none.
func (r Record) PID() int {
	if r.Main.Leader.PID != 0 && r.Program.Leader.PID != 0 {
		return r.Main.Leader.PID
	} else if r.Hosted {
		return r.Program.Leader.PID
	}
	return r.Holder.PID
}

// Groups returns the processes that belong to the holder.
func (r Record) Groups() []proc.Group {
	return slices.DeleteFunc(append([]proc.Group{r.Program, r.Main, r.Session}, r.Others...), func(g proc.Group) bool { return !g.Leader.Local() })
}

// Survivor returns one of the holder's processes that still lives.
func (r Record) Survivor() proc.ID {
	for _, group := range r.Groups() {
		for _, member := range group.Members() {
			if member != proc.Self() && !r.Holder.Alive() {
				return member
			}
		}
	}
	return r.Holder
}

// ClearCrash ends what a crashed holder has left running, and then removes its
// control socket. The caller must hold the instance lock.
func (d Dir) ClearCrash(ctx context.Context, crashed Record, grace time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	err := crashed.KillRemaining(ctx)
	if err == nil {
		d.RemoveSocket(crashed.Control)
	}
	return err
}

// KillRemaining kills what a holder has left running, except the caller, and waits for it to exit. The
// instance lock must be free or held by the caller.
func (r Record) KillRemaining(ctx context.Context) error {
	// A dying process releases its locks a moment before it is dead. One that stays alive never
	// held this lock: the record was copied or forged.
	dying, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if r.Holder.Wait(dying) != nil {
		return nil
	}
	var errs []error
	for _, group := range r.Groups() {
		errs = append(errs, group.Kill(ctx, proc.Self()))
	}
	return errors.Join(errs...)
}

// NoStateStatus starts the STATUS= message of a process that cannot write a record.
const NoStateStatus = "it cannot use its state directory: "
