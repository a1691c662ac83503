package supervisor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// What an operation may be doing.
const (
	starting     = "start"
	restarting   = "restart"
	stopping     = "stop"
	installing   = "install"
	uninstalling = "uninstall"
	pruning      = "prune"
)

const renewEvery = time.Second

var errBarred = errors.New("a stop of all daemons is under way; try again once it has finished")

// operation has the instance's turn.
type operation struct {
	*Supervisor
	lock     *lock.Lock
	managers map[string]backend.Manager

	mu      sync.Mutex
	lease   instance.Lease
	renewal *time.Timer
}

// takeTurn waits until no other operation is under way. One that may launch the
// daemon also waits for a stop-all to finish.
func (s *Supervisor) takeTurn(parent context.Context, reason string) (*operation, error) {
	ctx, cancel := context.WithTimeout(parent, s.limits.turn)
	defer cancel()
	bar := instance.Bar(s.dir.Base(), s.spec.App)
	for {
		held, err := s.lockTurn(ctx)
		if err != nil {
			if ctx.Err() != nil && !errors.Is(parent.Err(), context.Canceled) {
				err = s.busy()
			}
			return nil, err
		}
		o := &operation{Supervisor: s, lock: held, managers: map[string]backend.Manager{}}
		o.lease = instance.Lease{Format: instance.Format, ID: instance.NewID(), PID: os.Getpid(), Host: proc.Self().Host, Since: time.Now()}
		o.announce(reason)
		// After the lock: a stop-all that takes the bar later then waits for this turn.
		if barred, _, _ := lock.Inspect(bar); !barred || reason == stopping || reason == uninstalling || reason == pruning {
			return o, nil
		}
		o.done()
		if s.needed { // the stop-all waits for the other daemon's turn
			return nil, errBarred
		}
		s.progress("waiting for a stop of all daemons to finish")
		if err := lock.AwaitFree(ctx, bar); err != nil {
			return nil, fmt.Errorf("%w: %w", errBarred, err)
		}
	}
}

func (s *Supervisor) lockTurn(ctx context.Context) (*lock.Lock, error) {
	select {
	case s.flight <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		err := s.dir.Make()
		var held *lock.Lock
		if err == nil {
			held, err = lock.Try(s.dir.Turn())
		}
		if errors.Is(err, lock.ErrHeld) {
			if other, ok := s.dir.Lease(); ok {
				s.progress("waiting for the %s by process %d", other.Reason, other.PID)
			}
			held, err = lock.Acquire(ctx, s.dir.Turn())
		}
		if errors.Is(err, fs.ErrNotExist) && sleep(ctx, time.Millisecond) == nil {
			continue // the directory was pruned meanwhile
		}
		if err != nil {
			<-s.flight
		}
		return held, err
	}
}

func (s *Supervisor) busy() error {
	l, ok := s.dir.Lease()
	return &BusyError{ID: l.ID, PID: l.PID, Host: l.Host, Reason: l.Reason, Since: l.Since, Wedged: ok && time.Since(l.Renewed) > 3*renewEvery}
}

// announce says what the operation does from now on.
func (o *operation) announce(reason string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lease.Reason = reason
	o.renew()
}

func (o *operation) renew() {
	o.lease.Renewed = time.Now()
	note, _ := json.Marshal(o.lease)
	_ = o.lock.Write(note) // a stop has to work on a full disk too
	if o.renewal != nil {
		o.renewal.Reset(renewEvery)
		return
	}
	o.renewal = time.AfterFunc(renewEvery, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.lock != nil {
			o.renew()
		}
	})
}

func (o *operation) done() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.renewal.Stop()
	_ = o.lock.Release()
	o.lock = nil
	<-o.flight
	for _, manager := range o.managers {
		manager.Close()
	}
}

// manager connects to a backend's manager once for the whole operation.
func (o *operation) manager(ctx context.Context, name string) (backend.Manager, error) {
	if manager, ok := o.managers[name]; ok {
		return manager, nil
	}
	ctx, cancel := context.WithTimeout(ctx, o.limits.manager)
	defer cancel()
	manager, err := o.connect(ctx, name)
	if err == nil {
		o.managers[name] = manager
	}
	return manager, err
}

// connect reaches a backend's manager. A runtime directory of the caller's own
// keeps new daemons from systemd, but does not hide a unit that is there.
func (s *Supervisor) connect(ctx context.Context, name string) (backend.Manager, error) {
	manager, err := registry.Connect(ctx, name)
	if err == nil || name != instance.Systemd {
		return manager, err
	}
	if s.hasUnit(name) {
		if manager, err := systemd.ConnectUsual(ctx); err == nil {
			return manager, nil
		}
	}
	return nil, err
}

// hasUnit reports whether a unit of the backend names this very instance.
func (s *Supervisor) hasUnit(backend string) bool {
	last, _ := s.dir.Launch()
	record := s.dir.Record()
	found, installed := s.installed()
	return last.Backend == backend && last.Unit != "" || record.Backend == backend && !record.Ended ||
		installed && found.backend == backend && found.Instance != ""
}

// inspect returns the zero State if the manager does not answer.
func (o *operation) inspect(ctx context.Context, u unit) backend.State {
	manager, err := o.manager(ctx, u.backend)
	if err != nil {
		return backend.State{}
	}
	ctx, cancel := context.WithTimeout(ctx, o.limits.manager)
	defer cancel()
	state, _ := manager.Inspect(ctx, u.name)
	return state
}
