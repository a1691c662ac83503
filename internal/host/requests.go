package host

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// answer serves one request, and reports whether another may follow.
func (s *session) answer(req wire.Request) bool {
	switch req.Op {
	case wire.OpHello:
		return s.hello(req)
	case wire.OpPing:
		return s.send(wire.Response{})
	case wire.OpStatus:
		return s.send(s.status())
	case wire.OpAwait:
		s.await(req.State)
		return s.send(s.status())
	case wire.OpKey:
		return s.send(wire.Response{Key: cmp.Or(s.key.Load(), &stalekey.Key{})})
	case wire.OpCode:
		report := s.tracker.Load().Report(req.Detailed)
		return s.send(wire.Response{Code: &report})
	case wire.OpWake:
		Offer(s.Wakes, struct{}{})
		return s.send(wire.Response{})
	case wire.OpReload:
		return s.requestReload(req)
	case wire.OpUpgrade:
		return s.upgrade(req)
	case wire.OpSockets:
		return s.shareSockets()
	case wire.OpShutdown:
		return s.shutdown(req)
	case wire.OpCall, wire.OpStream:
		return s.application(req)
	}
	return s.send(wire.Refuse(wire.Unknown, fmt.Sprintf("the request %q is not known", req.Op)))
}

func (s *session) status() wire.Response {
	record := s.Record()
	if s.ctx.Err() != nil && !record.Ended {
		record.State = instance.Stopping
	}
	return wire.Response{Status: &record, Busy: s.Activity.Busy()}
}

func (s *session) hello(req wire.Request) bool {
	s.client = cmp.Or(req.Hello, &wire.Hello{})
	admitted, busy := true, s.Activity.Busy()
	if req.Use && s.release == nil {
		s.release, admitted = s.Activity.Admit()
	}
	resp := s.status()
	if resp.Busy = busy; !admitted && resp.Status.State.Serving() {
		resp.Status.State = instance.Stopping // it has just found itself idle
	}
	resp.Status.Tracks = resp.Status.Tracks && !s.tracker.Load().Empty() // which saves the client a request
	resp.Hello = &wire.Hello{Protocol: wire.Protocol, Contract: resp.Status.Contract, Version: resp.Status.Version, Key: resp.Status.Key}
	return s.send(resp)
}

// await returns once the state is not the given one, or the client is gone.
func (s *session) await(state instance.State) {
	ctx, stop := s.whileConnected()
	defer stop()
	for ctx.Err() == nil {
		s.mu.Lock()
		changed := s.changed
		s.mu.Unlock()
		if s.status().Status.State != state {
			return
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// shareSockets waits for a byte before it sends, because a buffered read of the
// answer would otherwise discard the descriptors behind it.
func (s *session) shareSockets() bool {
	if !s.send(wire.Response{}) {
		return false
	}
	_ = s.conn.SetDeadline(time.Now().Add(clientTimeout))
	if _, err := s.conn.Read(make([]byte, 1)); err != nil {
		return false
	}
	s.mu.Lock()
	own := s.sockets.own
	s.mu.Unlock()
	return sockets.Send(s.conn.UnixConn, own) == nil && s.conn.SetDeadline(time.Time{}) == nil
}

func (s *session) shutdown(req wire.Request) bool {
	if s.release != nil {
		s.release()
		s.release = nil
	}
	if req.IfIdle {
		if _, idle := s.Activity.closeIfIdle(0); !idle {
			return s.send(wire.Refuse(wire.Busy, "the daemon is in use"))
		}
	}
	s.mu.Lock()
	s.sockets.kept = req.Keep
	s.mu.Unlock()
	asker, _ := proc.Identify(s.pid)
	sent := s.send(wire.Response{}) // first, or a quick teardown could cut it off
	s.end(&Ending{Why: Asked, Reason: cmp.Or(req.Reason, "a client asked"), Asker: asker, Again: req.Again})
	return sent
}

func (s *session) application(req wire.Request) bool {
	own := s.Record().Contract
	switch {
	case s.cfg.Serve == nil:
		return s.send(wire.Refuse(wire.Unknown, "this daemon hosts a program, and takes no requests of its own; use one of its sockets, or set Spec.Native if the program calls daemon.Main"))
	case !own.Serves(s.client.Contract):
		return s.send(wire.Refuse(wire.Incompatible, fmt.Sprintf("the daemon's contract is %s and the client's %s", own, s.client.Contract)))
	}
	s.await(instance.Starting)
	s.requests.RLock()
	defer s.requests.RUnlock()
	if s.release == nil {
		s.release, _ = s.Activity.Admit()
	}
	if s.release == nil || !s.status().Status.State.Serving() {
		s.send(wire.Refuse(wire.Leaving, "the daemon is stopping"))
		return false
	}
	ctx, stop := s.whileConnected()
	resp, takeOver := s.cfg.Serve(ctx, s.conn, req)
	stop()
	sent := s.send(resp)
	if s.handedOver = takeOver != nil; s.handedOver {
		takeOver(s.release) // it was promised, even if the client has gone
	}
	return sent && !s.handedOver
}

// AwaitRequests returns once the application's requests in flight have been
// answered, or ctx has ended. It is for after Context has ended, when no new
// one is taken.
func (e *Engine) AwaitRequests(ctx context.Context) {
	Await(ctx, func() { e.requests.Lock(); defer e.requests.Unlock() })
}
