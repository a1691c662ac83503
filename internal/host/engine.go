// Package host is what every holder of a gate does, whether it is a native
// daemon or a keeper: it takes the gate, holds the sockets, answers the control
// socket, keeps the record true and mends its own files.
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
	"syscall"
	"time"

	"golang.org/x/sys/unix"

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
	Launched bool
	Tenant   string
	Logger   *slog.Logger

	// Serve answers the application's calls and streams. A keeper has none.
	Serve func(ctx context.Context, conn *wire.Conn, req wire.Request) (resp wire.Response, takeOver func(release func()))
	// Check runs with each check of the holder's files.
	Check func()
}

// Why is the kind of an Ending.
type Why int

// The reasons for a holder to end.
const (
	Asked   Why = iota // by a client, a signal or the caller's context
	Idle               // nobody has used it for long enough
	Unbound            // the process, directory or lock that it is bound to has gone
	Broken             // it cannot go on
)

// Ending is why a holder ends.
type Ending struct {
	Why    Why
	Reason string
	// Asker is spared when the holder's processes are stopped: it may be one
	// of them, and is needed to start the next.
	Asker proc.ID
	// Again asks for an exit status on which the manager starts the next holder.
	Again bool
}

func (e *Ending) Error() string { return e.Reason }

// Signalled returns the Ending for a signal. A client that goes through the
// manager has no other way to say why than its lease.
func (c Config) Signalled(sig os.Signal) *Ending {
	reason := "it got " + unix.SignalName(sig.(syscall.Signal))
	if backend, _ := Manager(c.Launched); backend != instance.Detached {
		reason += " from " + backend + " or a user"
		if lease, ok := c.Dir.Lease(); ok && lease.Reason != "start" {
			reason = "a client asked it to " + lease.Reason
		}
	}
	return &Ending{Why: Asked, Reason: reason}
}

// Engine holds one instance's gate. Its methods are safe for concurrent use.
type Engine struct {
	// Activity counts what is in use.
	Activity Activity
	// Previous is the last holder's record.
	Previous instance.Record
	// Claimed says that a client has asked for this start and awaits it.
	Claimed bool
	// Backend is what runs this process, and Unit what it calls it.
	Backend, Unit string

	cfg      Config
	notify   string
	ctx      context.Context
	end      context.CancelCauseFunc
	reloads  chan struct{}
	wakes    chan struct{}
	requests sync.RWMutex // read-held by each call in flight
	closed   chan struct{}
	checked  chan struct{} // closed when the checks have ended
	stored   fs.FileInfo   // the record's file, as the checks last found it right

	mu      sync.Mutex
	gate    gate
	control control
	sockets held
	bound   []boundDir
	record  instance.Record
	key     stalekey.Key
	changed chan struct{} // closed and replaced at each change of state
}

// Open takes the gate and then the sockets. If another process has the gate it
// touches nothing and returns ErrRunning. Any other failure is recorded.
func Open(ctx context.Context, cfg Config) (*Engine, error) {
	e := &Engine{
		cfg:     cfg,
		Backend: instance.Detached,
		reloads: make(chan struct{}, 1),
		wakes:   make(chan struct{}, 1),
		closed:  make(chan struct{}),
		checked: make(chan struct{}),
		changed: make(chan struct{}),
	}
	if e.Backend, e.Unit = Manager(cfg.Launched); cfg.Launched || os.Getenv(instance.EnvInstance) == "" {
		e.notify = os.Getenv("NOTIFY_SOCKET")
	}
	e.sockets = e.inherit()
	if err := e.gate.take(ctx, cfg.Dir); err != nil {
		if errors.Is(err, ErrRunning) {
			e.lose()
		}
		e.sockets.all.Close()
		return nil, err
	}
	e.ctx, e.end = context.WithCancelCause(ctx)
	e.begin()
	err := e.open()
	go e.watch()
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

// lose leaves in a way that does not make the manager try again at once.
func (e *Engine) lose() {
	e.Notify("READY=1\nSTATUS=already running outside this unit")
	if e.Backend != instance.Detached {
		rebuff(context.Background(), e.sockets.all)
	}
}

func (e *Engine) begin() {
	dir, launch, self := e.cfg.Dir, e.cfg.Launch, proc.Self()
	claim, claimed := dir.Claim()
	e.Claimed = claimed && time.Now().Before(claim.Deadline)
	e.Previous = dir.Record()
	e.record = instance.Record{
		Holder: self, Tenant: e.cfg.Tenant, Backend: e.Backend, Unit: e.Unit, Hosted: !launch.Spec.Native,
		State: instance.Starting, Started: time.Now(), Since: time.Now(),
		Port: cmp.Or(launch.Port, e.Previous.Port), LastExit: e.Previous.LastExit, Attempt: launch.Attempt,
		Version: launch.Spec.Version, Contract: launch.Spec.Contract, Path: launch.Base["PATH"],
		StopSignal: syscall.SIGTERM, StopTimeout: launch.Spec.StopTimeout,
	}
	if launch.Spec.Native {
		e.record.StopSignal = launch.Spec.StopSignal
	}
	if launch.Spec.Port.Min == 0 {
		e.record.Port = 0
	}
	if launch.Backend == e.Backend {
		e.record.Why = launch.Why
	}
	if group := proc.GroupOf(self); group.Session && e.cfg.Launched {
		e.record.Session = group
	}
	if e.Previous.Crashed() {
		e.record.Restarts, e.record.LastExit = e.Previous.Restarts+1, "ended without warning"
	}
}

func (e *Engine) open() error {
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
		if err := dir.WriteLaunch(e.cfg.Launch, false); err != nil {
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

// Reloads yields after a request to reload.
func (e *Engine) Reloads() <-chan struct{} { return e.reloads }

// Wakes yields after a request to start the program.
func (e *Engine) Wakes() <-chan struct{} { return e.wakes }

// Notify sends sd_notify lines to the manager, if there is one.
func (e *Engine) Notify(state string) {
	if err := notify.Send(e.notify, state); err != nil {
		e.cfg.Logger.Warn("cannot notify the service manager", "error", err)
	}
}

// Record returns the record as it stands.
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

// SetText publishes a line of status text.
func (e *Engine) SetText(line string) {
	line = text.Printable(line[:min(len(line), 1000)])
	e.Amend(func(r *instance.Record) { r.Text = line })
	e.Notify("STATUS=" + line)
}

// SetKey records the staleKey of a launch that is about to be made, and keeps
// its Nix store paths from being collected.
func (e *Engine) SetKey(key stalekey.Key) {
	e.mu.Lock()
	e.key, e.record.Key = key, key.Sum
	e.mu.Unlock()
	if err := stalekey.Protect(e.ctx, e.cfg.Dir.Roots("program"), key.StorePaths()); err != nil {
		e.cfg.Logger.Warn("the program is not protected from Nix's garbage collector", "error", err)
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
	news := state != r.State || reason != r.Reason && !retry || state == instance.Starting
	if state != r.State {
		r.Since = time.Now()
	}
	r.State, r.Reason, r.Served = state, reason, r.Served || first
	if e.gate.intact() {
		if err := e.cfg.Dir.WriteRecord(*r); err != nil {
			e.cfg.Logger.Warn("cannot write the record", "error", err)
		}
		if event := (instance.Event{State: state, Reason: reason, PID: r.PID()}); news {
			if state == instance.Restarting {
				event.PID = 0 // the reason is about the last process, and this may be the next
			}
			e.cfg.Dir.Note(event)
		}
	}
	close(e.changed)
	e.changed = make(chan struct{})
	if first {
		e.Notify("READY=1")
	}
	if first || state == instance.Listening || state == instance.Failed {
		if claim, ok := e.cfg.Dir.Claim(); ok {
			_ = notify.Send(claim.Bell, "READY=1") // the claimant may be gone
		}
	}
}

// Close records the last state, and lets go of the sockets and then the gate.
func (e *Engine) Close(state instance.State, reason string) {
	e.end(nil)
	close(e.closed)
	<-e.checked
	dir := e.cfg.Dir
	if state == instance.Stopped && e.Ending().Why == Idle && e.Backend != instance.Detached && len(e.sockets.all) > 0 {
		state = instance.Listening // the manager is, from now on
	}
	e.Amend(func(r *instance.Record) { r.Ended = r.Program == proc.Group{} })
	e.Set(state, reason)
	if state == instance.Failed && e.Backend != instance.Detached {
		e.Notify("STATUS=" + text.Printable(reason))
		if e.sockets.all.Pending() {
			rebuff(context.Background(), e.sockets.all)
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sockets.close()
	e.control.close(dir)
	if e.gate.intact() {
		_ = stalekey.Unprotect(dir.Roots("program")) // a root too many costs only disk
	}
	e.gate.release()
}
