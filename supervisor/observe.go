package supervisor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// sight is what one look at the instance has shown.
type sight struct {
	// held says that a holder lives, whether or not it answers.
	held bool
	// record is the live holder's own word if conn is set. Otherwise its Holder
	// has been verified if held is set, and it is history if not.
	record instance.Record
	conn   *wire.Conn
	// busy says that another client is using the daemon.
	busy bool
}

func (seen *sight) close() {
	if seen.conn != nil {
		seen.conn.Close()
		seen.conn = nil
	}
}

// observe looks at the layers of liveness. An answer to the handshake settles
// it. Without one, the gate and the anchor say whether a holder lives.
func (s *Supervisor) observe(ctx context.Context, use bool) (sight, error) {
	deadline := time.Now().Add(s.limits.handshake)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		if err := errors.Join(ctx.Err(), s.dir.Check()); err != nil {
			return sight{}, err
		}
		if last := s.answered.Swap(nil); last != nil {
			if seen, ok := s.find(ctx, *last, use, deadline); ok {
				return seen, nil
			}
		}
		record := s.dir.Record()
		if seen, ok := s.find(ctx, record, use, deadline); ok {
			return seen, nil
		}
		holder, held, err := s.dir.Holder()
		if err != nil {
			return sight{}, err
		}
		// The poke has a holder restore whatever file or socket it has lost.
		if pid, anchored := lock.PokeAnchor(s.dir.Anchor()); anchored && holder.PID == 0 {
			holder, _ = proc.Identify(pid)
			held = true
		}
		if !held {
			return sight{record: s.dir.Record()}, nil
		}
		if holder.Stopped() || time.Now().After(deadline) {
			return s.silent(holder, record), nil
		}
		// A holder that is just starting or ending has nothing to wait on yet.
		if err := sleep(ctx, pause); err != nil {
			return sight{}, err
		}
	}
}

// find greets the holder that a record leads to.
func (s *Supervisor) find(ctx context.Context, record instance.Record, use bool, deadline time.Time) (sight, bool) {
	if record.Control == "" || record.Ended {
		return sight{}, false
	}
	seen, err := s.greet(ctx, record, s.spec.Contract, use, deadline)
	if err != nil || seen.record.Ended || !s.owns(seen.record) {
		seen.close()
		return sight{}, false
	}
	s.answered.Store(&instance.Record{Holder: seen.record.Holder, Control: seen.record.Control})
	return seen, true
}

// owns tells this instance's daemon from the one that a copied record leads to.
func (s *Supervisor) owns(live instance.Record) bool {
	if filepath.Dir(live.Control) == string(s.dir) {
		return true
	}
	holder, _, _ := s.dir.Holder()
	return holder == live.Holder
}

func (s *Supervisor) silent(holder proc.ID, record instance.Record) sight {
	if record.Holder != holder {
		record = instance.Record{Holder: holder, Backend: instance.Detached, Hosted: !s.spec.Native}
	}
	record.State, record.Reason = instance.Unresponsive, fmt.Sprintf("process %d gave no answer within %s", holder.PID, s.limits.handshake)
	if holder.Stopped() {
		record.Reason = fmt.Sprintf("process %d is suspended, as by SIGSTOP", holder.PID)
	}
	return sight{held: true, record: record}
}

// greet connects to the record's control socket and shakes hands.
func (s *Supervisor) greet(ctx context.Context, record instance.Record, contract toolctl.Contract, use bool, deadline time.Time) (_ sight, err error) {
	raw, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: record.Control})
	if err != nil {
		return sight{}, err
	}
	conn := wire.NewConn(raw)
	defer func() {
		if err != nil {
			conn.Close()
		}
	}()
	if uid, _, err := proc.Peer(raw); err != nil || uid != os.Geteuid() {
		return sight{}, errors.New("the socket is another user's")
	}
	hello := wire.Hello{Protocol: wire.Protocol, Contract: contract, Version: s.spec.Version, Key: s.spec.Key.Value}
	if err := wire.Send(conn, wire.Request{Op: wire.OpHello, Hello: &hello, Use: use}); err != nil {
		return sight{}, err
	}
	// A suspended process need not be given the whole timeout.
	for {
		_ = conn.SetReadDeadline(time.Now().Add(min(50*time.Millisecond, s.limits.handshake)))
		if err = conn.Await(); err == nil {
			break
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || ctx.Err() != nil || time.Now().After(deadline) || record.Holder.Stopped() {
			return sight{}, err
		}
	}
	_ = conn.SetReadDeadline(time.Now().Add(s.limits.handshake))
	resp, err := wire.Receive[wire.Response](conn)
	if err != nil {
		return sight{}, err
	}
	if resp.Hello == nil || resp.Status == nil {
		return sight{}, errors.New("the answer is not a hello")
	}
	return sight{held: true, record: *resp.Status, conn: conn, busy: resp.Busy}, conn.SetReadDeadline(time.Time{})
}

// errUnsent marks a request that the daemon cannot have acted on.
var errUnsent = errors.New("the daemon has gone")

// exchange sends a request and reads its answer. After an error other than a
// refusal the connection is of no further use.
func exchange(ctx context.Context, conn *wire.Conn, req wire.Request) (wire.Response, error) {
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if err := wire.Send(conn, req); errors.Is(err, wire.ErrTooLarge) {
		return wire.Response{}, err
	} else if err != nil {
		return wire.Response{}, errors.Join(ctx.Err(), errUnsent)
	}
	resp, err := wire.Receive[wire.Response](conn)
	switch {
	case err != nil && ctx.Err() != nil:
		return resp, ctx.Err()
	case err != nil:
		return resp, fmt.Errorf("%w: %w", ErrInterrupted, err)
	case resp.Error != nil:
		return resp, resp.Error
	}
	return resp, nil
}

// ask is exchange for the requests that a daemon answers at once.
func (s *Supervisor) ask(ctx context.Context, seen sight, req wire.Request) (wire.Response, error) {
	if seen.conn == nil {
		return wire.Response{}, ErrUnresponsive
	}
	ctx, cancel := context.WithTimeout(ctx, s.limits.handshake)
	defer cancel()
	return exchange(ctx, seen.conn, req)
}

// awaitChange returns once the state may no longer be the one that was seen, or
// the deadline has come.
func (s *Supervisor) awaitChange(ctx context.Context, seen sight, deadline time.Time) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	if seen.conn != nil {
		if _, err := exchange(ctx, seen.conn, wire.Request{Op: wire.OpAwait, State: seen.record.State}); err == nil && seen.record.State != instance.Stopping {
			return
		}
	}
	// It is silent, or on its way out, and its exit is the likeliest news.
	ctx, cancel = context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if seen.record.Holder.Local() && seen.record.Holder != proc.Self() && (seen.conn == nil || seen.record.State == instance.Stopping && !seen.record.Hosted) {
		_ = seen.record.Holder.Wait(ctx)
	} else {
		_ = sleep(ctx, time.Millisecond)
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
