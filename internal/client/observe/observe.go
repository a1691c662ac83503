package observe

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

// Observation is what one look at the instance has shown. The holder is the
// process that has the instance lock: a keeper or a native daemon.
type Observation struct {
	// Held says that a holder lives, whether or not it answers.
	Held bool
	// Record comes from the live holder if Conn is set. Otherwise its Holder has
	// been verified if Held is set, and it describes the past if not.
	Record instance.Record
	Conn   *wire.Conn
	// Busy says that another client is using the daemon.
	Busy bool
}

// Close closes the connection, if there is one.
func (seen *Observation) Close() {
	if seen.Conn != nil {
		seen.Conn.Close()
		seen.Conn = nil
	}
}

// Observe finds out whether a holder lives. An answer to the handshake settles
// it; without one, the instance lock and the backup lock do. With use, the connection
// keeps the daemon from being idle.
func (in *Instance) Observe(ctx context.Context, use bool) (Observation, error) {
	deadline := time.Now().Add(in.Timeouts.Handshake)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		if err := errors.Join(ctx.Err(), in.Dir.Check()); err != nil {
			return Observation{}, err
		}
		if last := in.answered.Swap(nil); last != nil {
			if seen, ok := in.find(ctx, *last, use, deadline); ok {
				return seen, nil
			}
		}
		record := in.Dir.Record()
		if seen, ok := in.find(ctx, record, use, deadline); ok {
			return seen, nil
		}
		holder, held, err := in.Dir.Holder()
		if err != nil {
			return Observation{}, err
		}
		// This also makes a holder restore whatever file or socket it has lost.
		if pid, alive := lock.NotifyBackup(in.Dir.BackupLockKey()); alive && holder.PID == 0 {
			holder, _ = proc.Identify(pid)
			held = true
		}
		if !held {
			return Observation{Record: in.Dir.Record()}, nil
		}
		if holder.Stopped() || time.Now().After(deadline) {
			return in.silent(holder, record), nil
		}
		// A holder that is just starting or ending has nothing to wait on yet.
		if err := Sleep(ctx, pause); err != nil {
			return Observation{}, err
		}
	}
}

// find connects to the holder that a record leads to.
func (in *Instance) find(ctx context.Context, record instance.Record, use bool, deadline time.Time) (Observation, bool) {
	if record.Control == "" || record.Ended {
		return Observation{}, false
	}
	seen, err := in.Handshake(ctx, record, in.Spec.Contract, use, deadline)
	if err != nil || seen.Record.Ended || !in.owns(seen.Record) {
		seen.Close()
		return Observation{}, false
	}
	in.answered.Store(&instance.Record{Holder: seen.Record.Holder, Control: seen.Record.Control})
	return seen, true
}

// owns tells this instance's daemon from the one that a copied record leads to.
func (in *Instance) owns(live instance.Record) bool {
	if filepath.Dir(live.Control) == string(in.Dir) {
		return true
	}
	holder, _, _ := in.Dir.Holder()
	return holder == live.Holder
}

func (in *Instance) silent(holder proc.ID, record instance.Record) Observation {
	if record.Holder != holder {
		record = instance.Record{Holder: holder, Backend: instance.Detached, Hosted: !in.Spec.Native}
	}
	record.State, record.Reason = instance.Unresponsive, fmt.Sprintf("process %d gave no answer within %s", holder.PID, in.Timeouts.Handshake)
	if holder.Stopped() {
		record.Reason = fmt.Sprintf("process %d is suspended, as by SIGSTOP", holder.PID)
	}
	return Observation{Held: true, Record: record}
}

// Handshake connects to the record's control socket and exchanges hellos.
func (in *Instance) Handshake(ctx context.Context, record instance.Record, contract toolctl.Contract, use bool, deadline time.Time) (_ Observation, err error) {
	raw, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: record.Control})
	if err != nil {
		return Observation{}, err
	}
	conn := wire.NewConn(raw)
	defer func() {
		if err != nil {
			conn.Close()
		}
	}()
	if uid, _, err := proc.Peer(raw); err != nil || uid != os.Geteuid() {
		return Observation{}, errors.New("the socket is another user's")
	}
	hello := wire.Hello{Protocol: wire.Protocol, Contract: contract, Version: in.Spec.Version, Key: in.Spec.Key.Value}
	if err := wire.Send(conn, wire.HelloRequest{Op: wire.OpHello, Hello: &hello, Use: use}); err != nil {
		return Observation{}, err
	}
	// A suspended process need not be given the whole timeout.
	for {
		_ = conn.SetReadDeadline(time.Now().Add(min(50*time.Millisecond, in.Timeouts.Handshake)))
		if err = conn.Await(); err == nil {
			break
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || ctx.Err() != nil || time.Now().After(deadline) || record.Holder.Stopped() {
			return Observation{}, err
		}
	}
	_ = conn.SetReadDeadline(time.Now().Add(in.Timeouts.Handshake))
	resp, err := wire.Receive[wire.HelloResponse](conn)
	if err != nil {
		return Observation{}, err
	}
	if resp.Hello == nil || resp.Status == nil {
		return Observation{}, errors.New("the answer is not a hello")
	}
	return Observation{Held: true, Record: *resp.Status, Conn: conn, Busy: resp.Busy}, conn.SetReadDeadline(time.Time{})
}

var (
	// ErrUnsent marks a request that the daemon cannot have acted on.
	ErrUnsent = errors.New("daemon has exited")
	// ErrInterrupted marks a request that may or may not have been run.
	ErrInterrupted = errors.New("the daemon went away before it answered")
	// ErrUnresponsive marks a daemon that lives and does not answer.
	ErrUnresponsive = errors.New("daemon does not answer")
)

// Exchange sends a request and reads its answer. After an error other than a
// refusal the connection is of no further use.
func Exchange(ctx context.Context, conn *wire.Conn, req wire.Request) (wire.Response, error) {
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if err := wire.Send(conn, req); errors.Is(err, wire.ErrTooLarge) {
		return wire.Response{}, err
	} else if err != nil {
		return wire.Response{}, errors.Join(ctx.Err(), ErrUnsent)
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

// Ask is Exchange for the requests that a daemon answers at once.
func (in *Instance) Ask(ctx context.Context, seen Observation, req wire.Request) (wire.Response, error) {
	if seen.Conn == nil {
		return wire.Response{}, ErrUnresponsive
	}
	ctx, cancel := context.WithTimeout(ctx, in.Timeouts.Handshake)
	defer cancel()
	return Exchange(ctx, seen.Conn, req)
}

// AwaitChange returns once the state may no longer be the one that was seen, or
// the deadline has come.
func (in *Instance) AwaitChange(ctx context.Context, seen Observation, deadline time.Time) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	if seen.Conn != nil {
		if _, err := Exchange(ctx, seen.Conn, wire.Request{Op: wire.OpAwait, State: seen.Record.State}); err == nil && seen.Record.State != instance.Stopping {
			return
		}
	}
	// It is silent or stopping, so its exit is the likeliest change.
	ctx, cancel = context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if seen.Record.Holder.Local() && seen.Record.Holder != proc.Self() && (seen.Conn == nil || seen.Record.State == instance.Stopping && !seen.Record.Hosted) {
		_ = seen.Record.Holder.Wait(ctx)
	} else {
		_ = Sleep(ctx, time.Millisecond)
	}
}

// Sleep is for the few waits that have no event.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
