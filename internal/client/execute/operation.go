package execute

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

const renewEvery = time.Second

var errStoppingAll = errors.New("a stop of all daemons is under way; try again once it has finished")

// operation is a Daemon whose operation lock is held.
type operation struct {
	*Daemon
	lock     *lock.Lock
	backends *registry.Connections

	mu              sync.Mutex
	lease           instance.Lease
	renewal         *time.Timer
	waitingForNeeds bool
}

// begin waits until no other operation is under way. One that may launch the
// daemon also waits for a stop-all to finish, unless it is nested in the
// operation of another daemon, for which the stop-all waits.
func (d *Daemon) begin(parent context.Context, reason string, nested bool) (*operation, error) {
	for {
		o, err := d.tryBegin(parent, reason, nested)
		if _, busy := errors.AsType[*BusyError](err); !busy {
			return o, err
		}
		if other, _ := d.dir.Lease(); time.Since(other.WaitedForNeeds) > d.in.Timeouts.Lock {
			return nil, err
		}
	}
}

func (d *Daemon) tryBegin(parent context.Context, reason string, nested bool) (*operation, error) {
	ctx, cancel := d.withTimeout(parent, d.in.Timeouts.Lock)
	defer cancel()
	stopAllLock := instance.StopAllLock(d.dir.Base(), d.spec.App)
	for {
		held, err := d.acquire(ctx)
		if err != nil {
			if ctx.Err() != nil && !errors.Is(parent.Err(), context.Canceled) {
				err = d.busy()
			}
			return nil, err
		}
		o := &operation{Daemon: d, lock: held, backends: d.in.Backends()}
		o.lease = instance.Lease{Format: instance.Format, ID: instance.NewID(), PID: os.Getpid(), Host: proc.Self().Host, Since: time.Now()}
		o.announce(reason)
		// After the lock: a stop-all that begins later then waits for this operation.
		if stoppingAll, _, _ := lock.Inspect(stopAllLock); !stoppingAll || reason != instance.Start && reason != instance.Install {
			return o, nil
		}
		o.end()
		if nested {
			return nil, errStoppingAll
		}
		d.progress("waiting for a stop of all daemons to finish")
		if err := lock.AwaitFree(ctx, stopAllLock); err != nil {
			return nil, fmt.Errorf("%w: %w", errStoppingAll, err)
		}
	}
}

func (d *Daemon) acquire(ctx context.Context) (*lock.Lock, error) {
	select {
	case d.queue <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		err := d.dir.Make()
		var held *lock.Lock
		if err == nil {
			held, err = lock.Try(d.dir.OperationLock())
		}
		if errors.Is(err, lock.ErrHeld) {
			if other, ok := d.dir.Lease(); ok {
				d.progress("waiting for the %s by process %d", other.Reason, other.PID)
			}
			held, err = lock.Acquire(ctx, d.dir.OperationLock())
		}
		if errors.Is(err, fs.ErrNotExist) && observe.Sleep(ctx, time.Millisecond) == nil {
			continue // the directory was pruned meanwhile
		}
		if err != nil {
			<-d.queue
		}
		return held, err
	}
}

func (d *Daemon) busy() error {
	l, ok := d.dir.Lease()
	return &BusyError{ID: l.ID, PID: l.PID, Host: l.Host, Reason: l.Reason, Since: l.Since, Wedged: ok && time.Since(l.Renewed) > 3*renewEvery}
}

// announce says what the operation does from now on.
func (o *operation) announce(reason string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lease.Reason = reason
	o.renew()
}

// waitForNeeds tells those who wait for the lock not to count the time until done is called.
func (o *operation) waitForNeeds() (done func()) {
	set := func(waiting bool) {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.waitingForNeeds = waiting
	}
	set(true)
	return func() { set(false) }
}

func (o *operation) renew() {
	if o.lease.Renewed = time.Now(); o.waitingForNeeds {
		o.lease.WaitedForNeeds = o.lease.Renewed
	}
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

func (o *operation) end() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.renewal.Stop()
	_ = o.lock.Release()
	o.lock = nil
	<-o.queue
	o.backends.Close()
}
