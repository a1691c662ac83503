package supervisor

import (
	"context"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

func (s *Supervisor) capture(ctx context.Context, old instance.Record) (execute.Reattach, error) {
	if s.opts.Capture == nil {
		return nil, nil
	}
	var reattach Reattach
	err := s.visit(ctx, old, toolctl.Contract{}, func(ctx context.Context, conn *Conn) (err error) {
		reattach, err = s.opts.Capture(ctx, conn)
		return err
	})
	if err != nil || reattach == nil {
		return nil, err
	}
	return func(ctx context.Context, fresh instance.Record) error {
		return s.visit(ctx, fresh, s.spec.Contract, reattach)
	}, nil
}

// visit lends f a connection to the record's holder, and to no other.
func (s *Supervisor) visit(ctx context.Context, record instance.Record, contract toolctl.Contract, f func(context.Context, *Conn) error) error {
	seen, err := s.in.Handshake(ctx, record, contract, false, time.Now().Add(s.in.Timeouts.Handshake))
	if err != nil {
		return err
	}
	conn := newConn(seen.Conn, Result{Action: Adopted, Status: s.describe(seen.Record, true)}, nil)
	defer conn.Close()
	if err := f(ctx, conn); err != nil {
		return err
	}
	conn.hangUp()
	return nil
}
