package supervisor

import (
	"cmp"
	"context"
	"os"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// State is where a daemon is in its life.
type State string

// The states.
const (
	Stopped      State = "stopped"
	Listening    State = "listening" // its sockets are armed, and no program runs
	Starting     State = "starting"
	Ready        State = "ready"
	Reloading    State = "reloading"    // it serves, and has said that it is reloading
	Degraded     State = "degraded"     // it runs, and its last health check failed
	Unresponsive State = "unresponsive" // it lives, and does not answer
	Restarting   State = "restarting"
	Stopping     State = "stopping"
	Failed       State = "failed"       // the next start tries again, or Status.NextTry
	Incompatible State = "incompatible" // it cannot serve this client's contract
)

// Staleness says whether a restart would gain anything.
type Staleness string

// The answers.
const (
	Fresh        Staleness = "fresh"
	Stale        Staleness = "stale"
	StaleUnknown Staleness = "unknown" // something cannot be read
)

// Status describes a daemon at one moment. Its JSON is that of "toolctl status".
type Status struct {
	Name string `json:"name"`
	Kind Kind   `json:"kind,omitempty"`
	// Scope is "user" or the project's directory.
	Scope string `json:"scope"`
	State State  `json:"state"`
	// Reason says how it came to be in this state, such as its last error.
	Reason string `json:"reason,omitempty"`
	// Text is the daemon's own last line of status.
	Text string `json:"status_text,omitempty"`

	PID       int `json:"pid,omitempty"`
	KeeperPID int `json:"keeper_pid,omitempty"`
	// During a restart with Spec.Overlap, NextPID is the program that is starting,
	// and then PreviousPID the one that is finishing its connections.
	NextPID     int `json:"next_pid,omitempty"`
	PreviousPID int `json:"previous_pid,omitempty"`
	// UpgradeError says why the last such restart has left the old program serving.
	UpgradeError string `json:"upgrade_error,omitempty"`

	Backend spawn.Backend `json:"backend,omitempty"`
	// BackendReason says why that backend was taken.
	BackendReason string `json:"backend_reason,omitempty"`
	// Unit is the systemd service or the launchd label.
	Unit      string `json:"unit,omitempty"`
	Installed bool   `json:"installed"`

	Port    int               `json:"port,omitempty"`
	Sockets map[string]string `json:"sockets,omitempty"`
	// Address is where Port accepts TCP connections, such as "[::1]:8080", if it does.
	Address string `json:"address,omitempty"`
	// URL is set where the daemon is known to speak HTTP: by an HTTP probe, or by a
	// socket named "http".
	URL string `json:"url,omitempty"`

	// Stale is empty when no process runs.
	Stale        Staleness `json:"stale,omitempty"`
	StaleReasons []string  `json:"stale_reasons,omitempty"`
	// StaleNotes do not decide Stale, such as that the caller's PATH finds another program.
	StaleNotes []string `json:"stale_notes,omitempty"`
	// Version and Contract are the running daemon's.
	Version  string           `json:"version,omitempty"`
	Contract toolctl.Contract `json:"contract,omitzero"`

	Since time.Time `json:"since,omitzero"`
	// Restarts counts the times that it was restarted after a crash.
	Restarts int    `json:"restarts"`
	LastExit string `json:"last_exit,omitempty"`
	// LastRun is when a task last began to run.
	LastRun time.Time `json:"last_run,omitzero"`
	// LastResult is "succeeded", or says why the last run failed. It is empty during a run.
	LastResult string `json:"last_result,omitempty"`
	// Schedule is a task's schedule. NextRun is set while it is armed, and is in the past if the
	// timer has failed to fire.
	Schedule string    `json:"schedule,omitempty"`
	NextRun  time.Time `json:"next_run,omitzero"`
	// FailedNeeds names the needs that have failed while the daemon runs on.
	FailedNeeds []string `json:"failed_needs,omitempty"`
	// NextTry is when it is started again after a failure, if that is planned.
	NextTry time.Time `json:"next_try,omitzero"`
}

func (st *Status) setStaleness(v stalekey.Verdict) {
	st.Stale, st.StaleReasons, st.StaleNotes = Staleness(v.State), v.Reasons, v.Notes
}

func (st *Status) setUpgrade(r instance.Record) {
	switch upgrade := r.Upgrade; {
	case upgrade.Failure != "":
		st.UpgradeError = instance.UpgradeFailed + upgrade.Failure
	case len(r.Others) == 0:
	case upgrade.Phase == instance.UpgradeStarting:
		st.NextPID = r.Others[len(r.Others)-1].Leader.PID
	case upgrade.Phase == instance.UpgradeDraining:
		st.PreviousPID = r.Others[len(r.Others)-1].Leader.PID
	}
}

// Status looks at the daemon. It starts nothing, and does not count as a use.
func (s *Supervisor) Status(ctx context.Context) (Status, error) {
	st, err := s.status(ctx, true)
	st.Reason = s.withHolder(ctx, st.Reason)
	return st, err
}

// status takes other operations into account if asked to.
func (s *Supervisor) status(ctx context.Context, operations bool) (Status, error) {
	before, _ := s.dir.Lease()
	seen, err := s.in.Observe(ctx, false)
	if err != nil {
		return Status{}, err
	}
	defer seen.Close()
	if s.spec.Task != nil {
		st := s.taskStatus(ctx, seen)
		if st.State == Due && ctx.Err() != nil {
			return Status{}, ctx.Err() // a key that was cut short is no changed key
		}
		s.describeSchedule(ctx, &st)
		return st, nil
	}
	var st Status
	if seen.Held {
		st = s.describe(seen.Record, true)
		st.setStaleness(s.in.Staleness(ctx, seen).Verdict)
		if st.Stale == Fresh && seen.Record.Upgrade.OfStale {
			st.UpgradeError = "" // the change has been undone
		}
		s.describeNeeds(&st)
	} else {
		st = s.describeAbsent(ctx, seen.Record)
	}
	if seen.Conn != nil && seen.Record.State.Serving() && !st.Contract.Serves(s.spec.Contract) {
		st.State, st.Reason = Incompatible, s.daemon.SkewError(seen.Record).Error()
	}
	st.StaleNotes = append(st.StaleNotes, s.watcherNotes(seen.Record)...)
	if !operations {
		return st, nil
	}
	// A restart may have begun or ended during the look.
	if before.Reason == instance.Restart {
		st.State = Restarting
	} else if st.State != Ready {
		if after, _ := s.dir.Lease(); after.Reason == instance.Restart {
			st.State = Restarting
		} else if claim, open := s.dir.Claim(); open && !seen.Held && !claim.Retained && (after.Reason == instance.Start || claim.Process.Alive()) {
			st.State, st.Reason = Starting, ""
		} else if open && claim.Retained && claim.Process.Alive() {
			st.State, st.Reason = Failed, s.daemon.ClaimError(claim.Process, s.spec.StartTimeout).Error()
		}
	}
	s.nameBackend(&st)
	return st, nil
}

// nameBackend completes the status of a daemon that is between two holders, with
// the backend of its launch.
func (s *Supervisor) nameBackend(st *Status) {
	if st.Backend != "" || st.State == Stopped || st.State == Failed {
		return
	}
	last, _ := s.dir.Launch()
	st.Backend, st.BackendReason, st.Unit = spawn.Backend(last.Backend), last.Why, last.Unit
}

// describe turns a record into a Status. What belongs to a process is shown only
// if the record's holder lives.
func (s *Supervisor) describe(r instance.Record, live bool) Status {
	st := Status{
		Name: s.spec.Name, Scope: cmp.Or(s.spec.Project, "user"), State: State(r.State), Reason: r.Reason,
		Since: r.Since.Truncate(time.Second), Restarts: r.Restarts, LastExit: r.LastExit,
	}
	if s.spec.Task != nil {
		st.Kind = KindTask
	}
	if live || r.State == instance.Listening {
		st.Backend, st.BackendReason, st.Unit, st.Sockets = spawn.Backend(r.Backend), r.Why, r.Unit, r.Sockets
	}
	if live {
		st.PID, st.Text, st.Version, st.Contract = r.PID(), r.Text, r.Version, r.Contract
		if r.Hosted {
			st.KeeperPID = r.Holder.PID
			st.setUpgrade(r)
		}
		if st.PID != 0 {
			st.Port = r.Port
		}
		if st.PID == 0 || !r.Hosted {
			st.NextTry = r.NextTry.Round(time.Second)
		}
	}
	s.findAddress(&st)
	if found, ok := s.in.Installed(); ok {
		st.Installed = true
		if st.Backend == "" {
			st.Backend, st.Unit = spawn.Backend(found.Backend), found.Unit
		}
	}
	return st
}

// describeAbsent tells stopped from failed, and asks the manager whether it
// listens or is about to start the daemon.
func (s *Supervisor) describeAbsent(ctx context.Context, r instance.Record) Status {
	switch {
	case r.Crashed():
		r.State, r.Reason, r.LastExit = instance.Failed, "it ended without warning", "ended without warning"
	case r.State == instance.Restarting && r.Holder.Local():
		r.State = instance.Failed
	case r.State != instance.Failed || !r.Ended:
		r.State = instance.Stopped
	}
	st := s.describe(r, false)
	backends := s.in.Backends()
	defer backends.Close()
	last, _ := s.dir.Launch()
	for _, u := range s.in.Units(observe.Observation{}, last) {
		state := backends.Inspect(ctx, u)
		// A holder that gives up by itself has ended the record.
		if r.Crashed() && s.gaveUp(u, state) {
			state.Failed, st.Reason = true, "it is in a crash loop, or cannot be launched; its log says why"
		} else if r.Crashed() && state.Exit != "" {
			st.LastExit, st.Reason = state.Exit, "it "+state.Exit
		}
		switch next, pausing := s.dir.ScriptPause(s.spec); {
		case state.LaunchError != "":
			st.State, st.Reason = Failed, state.LaunchError
		case pausing && state.Phase != backend.Inactive:
			st.State, st.Reason, st.NextTry = Failed, "it is in a crash loop, or cannot be launched; its log says why", next.Round(time.Second)
		case state.Phase == backend.Stopping:
			st.State = Stopping
		case state.Phase != backend.Inactive && st.State == Failed && (r.Served || r.Strikes > 0):
			st.State = Restarting
		case state.Phase != backend.Inactive:
			st.State, st.Reason = Starting, ""
		case state.Failed && st.State != Failed && !state.Listening:
			st.State, st.Reason = Failed, "it "+cmp.Or(state.Exit, "failed")
		case state.Listening && (st.State != Failed || !state.Failed && r.Crashed()):
			st.State = Listening
		case !state.Listening:
			continue
		}
		st.Backend, st.Unit = spawn.Backend(u.Backend), u.Name
		if state.Listening {
			st.Sockets = s.in.Addresses()
			s.findAddress(&st)
		}
		break
	}
	return st
}

// gaveUp reports whether the unit's last run has told its manager not to try again.
func (s *Supervisor) gaveUp(u backend.Unit, state backend.State) bool {
	if state.Exit != (proc.Exit{Code: instance.NoRestartStatus(u.Backend)}).String() {
		return false
	}
	// To launchd that is no failure, but the run has not taken the instance lock.
	_, err := os.Stat(s.dir.Tries())
	return state.Failed || instance.NoRestartStatus(u.Backend) == 0 && state.Phase == backend.Inactive && err == nil
}
