package probe

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// sharedWithOthers returns a Target whose own program never accepts on the listener.
func sharedWithOthers(t *testing.T, l net.Listener, others ...proc.ID) Target {
	parent, err := proc.Identify(os.Getppid())
	must(t, err)
	return Target{Fallback: toolctl.Address(l.Addr().String()), Sharers: func() (_, _ []proc.ID) { return []proc.ID{parent}, others }}
}

func TestQueuedConnectionsDoNotEndTheWaitForAnAccept(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	target := sharedWithOthers(t, l)
	ctx, cancel := context.WithTimeout(t.Context(), 3*acceptWait)
	defer cancel()
	if err := AwaitSharedAccept(ctx, target, 0); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("while nothing accepts: %v", err)
	}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			conn.Close()
		}
	}()
	if err := AwaitSharedAccept(t.Context(), target, 0); !errors.Is(err, ErrUnknown) {
		t.Errorf("while each connection is closed at once: %v", err)
	}
}

func TestConnectionsLostToAnotherProgramAreNoHealthResult(t *testing.T) {
	t.Parallel()
	l := serve(t, "tcp", "127.0.0.1:0", func(http.ResponseWriter, *http.Request) { t.Error("the other program was asked") })
	target := sharedWithOthers(t, l, proc.Self())
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var lost error
	Repeat(ctx, toolctl.Health{Probe: httpProbe("/"), Every: time.Millisecond, Timeout: 100 * time.Millisecond}, func(ctx context.Context) error {
		if lost != nil {
			cancel()
		} else if err := Check(ctx, httpProbe("/"), target); errors.Is(err, errOtherAccepted) {
			lost = err
		}
		return lost // a check that ended before the accept passes here, and is repeated
	}, func(err error) { expect(t, err, "") })
}
