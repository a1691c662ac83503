package host

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// user returns a ready engine, and a client that uses it and has said hello.
func user(t *testing.T, cfg Config) (*Engine, net.Conn) {
	cfg.Dir, cfg.Logger = instance.Dir(testenv.ShortDir(t)+"/app/id"), slog.New(slog.DiscardHandler)
	e, err := Open(t.Context(), cfg)
	check(t, err)
	t.Cleanup(func() { e.Close(instance.Stopped, "") })
	e.Set(instance.Ready, "")
	conn, err := net.Dial("unix", e.Record().Control)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	check(t, wire.Send(conn, wire.Request{Op: wire.OpHello, Use: true}))
	_, err = wire.Receive[wire.Response](conn)
	check(t, err)
	return e, conn
}

func TestHangUpIsSeenBehindUnreadBytes(t *testing.T) {
	for _, req := range []wire.Request{{Op: wire.OpAwait, State: instance.Ready}, {Op: wire.OpCall}} {
		for _, stray := range []int{0, 1, 5000} { // the last is more than a connection buffers
			e, conn := user(t, Config{Serve: func(ctx context.Context, _ *wire.Conn, _ wire.Request) (wire.Response, func(func())) {
				<-ctx.Done()
				return wire.Response{}, nil
			}})
			check(t, wire.Send(conn, req))
			_, err := conn.Write(make([]byte, stray))
			check(t, errors.Join(err, conn.Close()))
			testenv.Eventually(t, "the end of the session", func() error {
				if e.Activity.Busy() {
					return errors.New("it is still a use")
				}
				return nil
			})
		}
	}
}

func TestRequestsSentAheadWaitTheirTurn(t *testing.T) {
	e, conn := user(t, Config{})
	var both bytes.Buffer
	check(t, wire.Send(&both, wire.Request{Op: wire.OpAwait, State: instance.Ready}))
	check(t, wire.Send(&both, wire.Request{Op: wire.OpKey}))
	_, err := both.WriteTo(conn)
	check(t, err)
	time.AfterFunc(20*time.Millisecond, func() { e.Set(instance.Degraded, "") }) // after a wrong answer, if one comes
	first, err := wire.Receive[wire.Response](conn)
	check(t, err)
	second, err := wire.Receive[wire.Response](conn)
	check(t, err)
	if first.Status == nil || first.Status.State != instance.Degraded || second.Key == nil {
		t.Errorf("the answers are %+v and %+v", first, second)
	}
}
