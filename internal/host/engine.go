// Package host does what a native daemon and a keeper have in common. Either is
// the holder of an instance lock: it holds the sockets, answers on the control
// socket, keeps the record current and restores its files if they are deleted.
package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// Config describes a holder.
type Config struct {
	Dir    instance.Dir
	Launch instance.Launch
	// Fresh says that no client has stored Launch, so the holder does.
	Fresh bool
	// Launched says that the launcher's variables are meant for this process,
	// and were not merely inherited from another daemon.
	Launched   bool
	DaemonName string
	Logger     *slog.Logger

	// Serve answers the application's calls and streams. A keeper has none.
	Serve func(ctx context.Context, conn *wire.Conn, req wire.Request) (resp wire.Response, takeOver func(release func()))
	// Reloads yields after a request to reload. HandleSignals makes it.
	Reloads chan Reload
	// Upgrades yields a keeper's requests to overlap. It is nil for a native daemon.
	Upgrades chan Upgrade
	// AfterClient, if set, runs when a client has hung up.
	AfterClient func()
}

// Engine holds one instance's lock. Its methods are safe for concurrent use.
type Engine struct {
	// Activity counts what is in use.
	Activity Activity
	// Previous is the last holder's record.
	Previous instance.Record
	// Claimed says that a client has asked for this start and awaits it.
	Claimed bool
	// Backend is what runs this process, and Unit what it calls it.
	Backend, Unit string
	// Wakes yields after a request to start the program.
	Wakes chan struct{}

	cfg        Config
	notify     string
	ctx        context.Context
	end        context.CancelCauseFunc
	key        atomic.Pointer[stalekey.Key]
	tracker    atomic.Pointer[stalekey.Tracker]
	requests   sync.RWMutex    // read-held by each call in flight
	open       context.Context // of the control connections, until Close
	hangUp     context.CancelFunc
	stopChecks func()
	stored     fs.FileInfo // the record's file, as the checks last found it right

	mu      sync.Mutex
	lock    instanceLock
	onCheck func()
	control control
	sockets heldSockets
	bound   []boundDir
	record  instance.Record
	reload  reloadLog
	changed chan struct{} // closed and replaced at each change of state
	// failedOutput is that of the program of the last upgrade, if it has failed.
	failedOutput []string
}

// Open takes the lock and then the sockets. If another process has the lock it
// touches nothing and returns ErrRunning. Any other failure is recorded.
func Open(ctx context.Context, cfg Config) (*Engine, error) {
	e := &Engine{cfg: cfg, Wakes: make(chan struct{}, 1), changed: make(chan struct{})}
	if e.Backend, e.Unit = Manager(cfg.Launched); cfg.Launched || os.Getenv(instance.EnvInstance) == "" {
		e.notify = os.Getenv("NOTIFY_SOCKET")
	}
	e.sockets = e.inherit()
	if err := e.lock.take(ctx, cfg.Dir); err != nil {
		if errors.Is(err, ErrRunning) {
			e.exitAsDuplicate()
		} else if e.Backend != instance.Detached && ctx.Err() == nil {
			ReportUnusableState(cfg.Dir, err)
			if e.sockets.all.Pending() {
				RejectConnections(ctx, e.sockets.all)
			}
		}
		e.sockets.all.Close()
		return nil, err
	}
	e.ctx, e.end = context.WithCancelCause(ctx)
	e.open, e.hangUp = context.WithCancel(context.Background())
	e.begin()
	err := e.prepare()
	e.stopChecks = Go(context.Background(), e.watchFiles)
	go e.keepWatcher(e.ctx)
	if err != nil {
		e.Close(instance.Failed, err.Error())
		return nil, err
	}
	return e, nil
}

// Manager returns the backend and unit that this process was told it runs in.
func Manager(launched bool) (backend, unit string) {
	if backend, unit, ok := strings.Cut(os.Getenv(instance.EnvManager), ":"); ok && launched {
		return backend, unit
	}
	return instance.Detached, ""
}

// exitAsDuplicate keeps the manager from starting this process again at once.
func (e *Engine) exitAsDuplicate() {
	e.Notify("READY=1\nSTATUS=already running outside this unit")
	if e.Backend != instance.Detached {
		RejectConnections(context.Background(), e.sockets.all)
	}
}

func (e *Engine) begin() {
	dir, launch, self := e.cfg.Dir, e.cfg.Launch, proc.Self()
	claim, claimed := dir.Claim()
	e.Claimed = claimed && time.Now().Before(claim.Deadline)
	e.Previous = dir.Record()
	e.record = instance.Record{
		Holder: self, DaemonName: e.cfg.DaemonName, Backend: e.Backend, Unit: e.Unit, Hosted: !launch.Spec.Native,
		State: instance.Starting, Started: time.Now(), Since: time.Now(),
		Port: cmp.Or(launch.Port, e.Previous.Port), LastExit: e.Previous.LastExit, Attempt: launch.Attempt,
		Version: launch.Spec.Version, Contract: launch.Spec.Contract, Path: launch.Base["PATH"],
		StopSignal: syscall.SIGTERM, StopTimeout: launch.Spec.StopTimeout,
	}
	if launch.Spec.Native {
		e.record.StopSignal = launch.Spec.StopSignal
	} else {
		e.record.Features = instance.Features()
	}
	if launch.Spec.Port.Min == 0 {
		e.record.Port = 0
	}
	if launch.Backend == e.Backend {
		e.record.Why = launch.Why
	}
	// A launchd job leads only a process group.
	if group := proc.GroupOf(self); e.cfg.Launched && (group.Session || e.Backend == instance.Launchd && syscall.Getpgrp() == self.PID) {
		e.record.Session = group
	}
	if e.Previous.Crashed() {
		e.record.Restarts, e.record.LastExit = e.Previous.Restarts+1, "ended without warning"
	}
}

func (e *Engine) prepare() error {
	dir, spec := e.cfg.Dir, e.cfg.Launch.Spec
	if e.Previous.Crashed() {
		if dir.ClearCrash(e.ctx, e.Previous, 5*time.Second) != nil {
			e.record.Program = e.Previous.Program // the next holder has to wait for it too
			return fmt.Errorf("processes of the last run (pid %d) were killed but have not exited; try again once they have", e.Previous.PID())
		}
	} else {
		e.Previous.AwaitExit(e.ctx, spec)
	}
	if e.cfg.Fresh {
		if err := dir.WriteLaunch(e.cfg.Launch, spec.Scheduled()); err != nil { // a timer needs it after a power cut
			return err
		}
	}
	if n := spec.Limits.OpenFiles; n > 0 {
		if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: n, Max: n}); err != nil {
			return fmt.Errorf("cannot allow %d open files: %w; lower limits.open_files to at most \"ulimit -Hn\"", n, err)
		}
	}
	if spec.Project != "" {
		e.Bind(spec.Project)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.bindSockets(); err != nil {
		return err
	}
	if err := e.listen(); err != nil {
		return err
	}
	return dir.WriteRecord(e.record)
}

// Context ends when the holder is to end.
func (e *Engine) Context() context.Context { return e.ctx }

// End tells the holder to end. The first reason counts.
func (e *Engine) End(why Why, reason string) { e.end(&Ending{Why: why, Reason: reason}) }

// Ending says why Context has ended.
func (e *Engine) Ending() *Ending {
	if ending, ok := errors.AsType[*Ending](context.Cause(e.ctx)); ok {
		return ending
	}
	return &Ending{Why: Asked, Reason: "its context ended"}
}

// Notify sends sd_notify lines to the manager, if there is one.
func (e *Engine) Notify(state string) {
	if err := notify.Send(e.notify, state); err != nil {
		e.cfg.Logger.Warn("cannot notify the service manager", "error", err)
	}
}

// Record returns the record as it is now.
func (e *Engine) Record() instance.Record {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.record
}

// Amend changes the record. The next Set stores it.
func (e *Engine) Amend(change func(*instance.Record)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change(&e.record)
}

// StatusLine makes text fit to be shown as a status.
func StatusLine(line string) string { return text.Printable(line[:min(len(line), 1000)]) }

// SetText publishes a line of status text.
func (e *Engine) SetText(line string) {
	line = StatusLine(line)
	e.Amend(func(r *instance.Record) { r.Text = line })
	e.Notify("STATUS=" + line)
}

// SetKey records the staleKey of a launch that is about to be made, and keeps
// its Nix store paths from being collected.
func (e *Engine) SetKey(key stalekey.Key) {
	e.key.Store(&key)
	e.Amend(func(r *instance.Record) { r.Key = key.Sum })
	if err := stalekey.Protect(e.ctx, e.cfg.Dir.Roots("program"), key.StorePaths()); err != nil {
		e.cfg.Logger.Warn("the program is not protected from Nix's garbage collector", "error", err)
	}
}

// Save stores the record as Amend has left it.
func (e *Engine) Save() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.lock.intact() {
		e.write()
	}
}

func (e *Engine) write() {
	if err := e.cfg.Dir.WriteRecord(e.record); err != nil {
		e.cfg.Logger.Warn("cannot write the record", "error", err)
	}
}

// Set enters a state: in the record, in the history, and for those who wait.
func (e *Engine) Set(state instance.State, reason string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	r := &e.record
	first := state.Serving() && !r.Served
	// A retry after a pause repeats the reason that the pause began with.
	retry := reason != "" && strings.HasPrefix(r.Reason, reason+";")
	isNew := state != r.State || reason != r.Reason && !retry || state == instance.Starting
	if reload := state == instance.Reloading || r.State == instance.Reloading; reload && state != r.State {
		isNew = e.noteReload(state, reason)
	}
	if state != r.State && state != instance.Reloading && (r.State != instance.Reloading || state != instance.Ready) {
		r.Since = time.Now()
	}
	if state == instance.Stopped || state == instance.Listening {
		r.NextTry = time.Time{}
	}
	r.Deadline = time.Time{}
	if first {
		r.ReadyAt = r.Since
	}
	r.State, r.Reason, r.Served = state, reason, r.Served || first
	if e.lock.intact() {
		e.write()
		if event := (instance.Event{State: state, Reason: reason, PID: r.PID()}); isNew {
			if state == instance.Restarting {
				event.PID = 0 // the reason is about the last process, and this may be the next
			}
			e.cfg.Dir.Note(event)
		}
	}
	close(e.changed)
	e.changed = make(chan struct{})
	if first {
		e.Notify(sd.SdNotifyReady)
	}
	if first || state == instance.Listening || state == instance.Failed {
		if claim, ok := e.cfg.Dir.Claim(); ok {
			_ = notify.Send(claim.ReadySocket, sd.SdNotifyReady) // the claimant may be gone
		}
	}
}

// Close records the last state, and releases the sockets and then the lock.
func (e *Engine) Close(state instance.State, reason string) {
	e.end(nil)
	e.stopChecks()
	dir := e.cfg.Dir
	if state == instance.Stopped && e.Ending().Why == Idle && e.Backend != instance.Detached && len(e.sockets.all) > 0 {
		state = instance.Listening // the manager is, from now on
	}
	e.Amend(func(r *instance.Record) { r.Ended = r.Program == proc.Group{} })
	e.Set(state, reason)
	if state == instance.Failed && e.Backend != instance.Detached {
		e.Notify("STATUS=" + text.Printable(reason))
		if e.sockets.all.Pending() {
			RejectConnections(context.Background(), e.sockets.all)
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sockets.close()
	e.control.stopListening(dir)
	e.hangUp()
	if e.lock.intact() {
		_ = stalekey.Unprotect(dir.Roots("program")) // a leftover root costs only disk space
	}
	e.lock.release()
}
