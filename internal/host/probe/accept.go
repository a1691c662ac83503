package probe

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// ErrUnknown says that connections are accepted, and no program was seen to hold
// one. That is so for a program that closes each at once.
var ErrUnknown = errors.New("no program was seen to accept a connection")

// AwaitSharedAccept returns nil once the program has accepted a connection on the
// Fallback that it shares, and ErrUnknown once that has held for patience. A
// connection that stays queued proves nothing: the other program may be busy.
func AwaitSharedAccept(ctx context.Context, t Target, patience time.Duration) error {
	began := time.Now()
	for unseenSince, otherAccepts := began, false; ; {
		conn, err := t.dialShared(ctx, acceptLimit(began))
		if err == nil {
			go closeUnused(conn)
			return nil
		}
		if otherAccepts = otherAccepts || errors.Is(err, errOtherAccepted); otherAccepts || !anyAccepts(ctx, t.Fallback, acceptLimit(began)) {
			unseenSince = time.Now()
		} else if time.Since(unseenSince) > patience {
			return ErrUnknown
		}
		if !Sleep(ctx, sharedPause(began)) {
			return ctx.Err()
		}
	}
}

// anyAccepts reports whether an empty connection is answered or closed in time.
func anyAccepts(ctx context.Context, address toolctl.Address, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	conn, err := sockets.Dial(ctx, address)
	if err != nil {
		return false
	}
	defer func() { go closeUnused(conn) }()
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	closeWrite(conn)
	_, err = conn.Read(make([]byte, 1))
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

// AwaitAccept returns nil once a connection to the program's own port has been
// accepted, and not merely queued by the kernel.
func AwaitAccept(ctx context.Context, t Target) error {
	for reset := false; ctx.Err() == nil; Sleep(ctx, 20*minPause) {
		conn, err := sockets.DialPort(ctx, t.Port)
		if err != nil {
			reset = false
			continue
		}
		// A listener that is closed resets what it has queued. If it is still there, the program did that.
		if !reset {
			err = t.awaitUse(ctx, conn)
		}
		go closeUnused(conn)
		if err == nil {
			return nil
		}
		reset = true
	}
	return ctx.Err()
}

// awaitUse returns nil once the program holds, answers or closes a connection.
func (t Target) awaitUse(ctx context.Context, conn net.Conn) error {
	closeWrite(conn)
	for pause := minPause; ctx.Err() == nil; pause = min(2*pause, maxPause) {
		_ = conn.SetReadDeadline(time.Now().Add(pause))
		if _, err := conn.Read(make([]byte, 1)); err == nil || errors.Is(err, io.EOF) {
			return nil
		} else if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		own, _ := t.Sharers()
		if held, _ := proc.HoldsPeer(conn, own); held {
			return nil
		}
	}
	return ctx.Err()
}

// Knock makes a connection that asks for nothing.
func Knock(ctx context.Context, address toolctl.Address) {
	if conn, err := sockets.Dial(ctx, address); err == nil {
		go closeUnused(conn)
	}
}

// closeUnused ends a connection so that a server which answers all the same gets no error.
func closeUnused(conn net.Conn) {
	closeWrite(conn)
	hangUp(conn)
}

func closeWrite(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the next read reports a failure
	}
}
