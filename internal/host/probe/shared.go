package probe

import (
	"cmp"
	"context"
	"errors"
	"net"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Sharers returns the processes of the program that a probe is about, and those
// of other programs that accept on the same socket. Both are empty if there are no others.
type Sharers func() (own, others []proc.ID)

// sharedTries is the number of connections that are made at once. While another
// program's worker holds one, the next goes to a worker that is free.
const sharedTries = 4

var (
	errOtherAccepted = errors.New("only the old program accepts connections")
	errNotAccepted   = errors.New("it accepts no connection")
)

// dialOwn repeats dialShared until ctx ends. Losing a connection to the other
// program is no failure, and neither is a wait for a busy one.
func (t Target) dialOwn(ctx context.Context) (net.Conn, error) {
	var lost error
	for began := time.Now(); ; {
		conn, err := t.dialShared(ctx, acceptLimit(began))
		switch {
		case errors.Is(err, errOtherAccepted):
			lost = err
		case err == nil, !errors.Is(err, errNotAccepted) && !expired(ctx):
			return conn, err
		}
		if !Sleep(ctx, sharedPause(began)) {
			return nil, cmp.Or(lost, err)
		}
	}
}

// sharedPause is the time between two tries.
func sharedPause(began time.Time) time.Duration {
	return min(max(time.Since(began)/4, 10*minPause), maxPause)
}

// acceptLimit grows with the tries, since under load a connection waits behind others.
func acceptLimit(began time.Time) time.Duration { return max(acceptWait, time.Since(began)/2) }

// dialShared returns a connection that the program itself has accepted. Nothing
// is sent on the others, so no other program's answer is ever read.
func (t Target) dialShared(ctx context.Context, limit time.Duration) (conn net.Conn, err error) {
	own, others := t.Sharers()
	if len(own)+len(others) == 0 {
		return sockets.Dial(ctx, t.Fallback)
	}
	type result struct {
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan result)
	for range sharedTries {
		go func() {
			conn, err := sockets.Dial(ctx, t.Fallback)
			if err == nil {
				deadline := time.Now().Add(limit)
				err = awaitAccept(ctx, conn, own, others)
				for errors.Is(err, errNotAccepted) && ctx.Err() == nil && time.Now().Before(deadline) {
					own, others := t.Sharers()
					err = awaitAccept(ctx, conn, own, others)
				}
				if err != nil {
					go closeUnused(conn)
				}
			}
			results <- result{conn, err}
		}()
	}
	for range sharedTries {
		if r := <-results; errors.Is(r.err, errOtherAccepted) {
			err = r.err
		} else if r.err != nil {
			err = cmp.Or(err, r.err)
		} else if conn == nil {
			conn = r.conn
			cancel()
		} else {
			go closeUnused(r.conn)
		}
	}
	if conn != nil {
		return conn, nil
	}
	return nil, err
}

// acceptWait bounds the wait for a known process to accept. A process that has
// started meanwhile may have the connection, and be blocked by it.
const acceptWait = 250 * time.Millisecond

// awaitAccept returns nil if the program takes the connection. No event tells a
// client of an accept.
func awaitAccept(ctx context.Context, conn net.Conn, own, others []proc.ID) error {
	ctx, cancel := context.WithTimeout(ctx, acceptWait)
	defer cancel()
	for pause := minPause; Sleep(ctx, pause); pause = min(2*pause, 16*minPause) {
		if held, err := proc.HoldsPeer(conn, own); held || err != nil {
			return err
		}
		if held, err := proc.HoldsPeer(conn, others); held || err != nil {
			return cmp.Or(err, errOtherAccepted)
		}
	}
	return errNotAccepted
}
