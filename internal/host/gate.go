package host

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// ErrRunning says that another process holds the gate.
var ErrRunning = errors.New("already running")

// gate is the lock that makes a holder the only one. The anchor stands in for
// it from when someone deletes the file until the holder has made a new one.
type gate struct {
	lock   *lock.Lock
	anchor *lock.Anchor
}

func (g *gate) take(ctx context.Context, dir instance.Dir) error {
	if err := dir.Make(); err != nil {
		return err
	}
	// Only a live process that has signed the gate is a rival. A dying holder,
	// or a client that tidies up after one, is gone in a moment.
	for deadline := time.Now().Add(2 * time.Second); ; {
		err := g.try(dir)
		if !errors.Is(err, lock.ErrHeld) {
			return err
		}
		if holder, _, _ := dir.Holder(); holder.Alive() || time.Now().After(deadline) {
			return ErrRunning
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(2 * time.Millisecond):
		}
	}
}

func (g *gate) try(dir instance.Dir) error {
	anchor, err := lock.TakeAnchor(dir.Anchor())
	if err != nil {
		return err
	}
	if err := g.relock(dir); err != nil {
		anchor.Release()
		return err
	}
	g.anchor = anchor
	return nil
}

// relock takes and signs the file that the gate's path names now.
func (g *gate) relock(dir instance.Dir) error {
	fresh, err := lock.Try(dir.Gate())
	if err != nil {
		return err
	}
	note, _ := json.Marshal(proc.Self())
	if err := fresh.Write(note); err != nil {
		_ = fresh.Release()
		return fmt.Errorf("cannot sign the gate: %w", err)
	}
	if g.lock != nil {
		_ = g.lock.Release()
	}
	g.lock = fresh
	return nil
}

func (g *gate) intact() bool { return g.lock.Intact() }

func (g *gate) release() {
	g.anchor.Release() // first, so that whoever finds the gate free can have both
	_ = g.lock.Release()
}
