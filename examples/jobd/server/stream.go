package server

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"

	"github.com/toolctl-dev/toolctl/daemon"
)

type method func(context.Context, json.RawMessage) (any, error)

// handle offers f both to the client's calls and on streams.
func handle[Req, Resp any](s *server, name string, f func(context.Context, Req) (Resp, error)) {
	daemon.Handle(s.daemon, name, f)
	s.methods[name] = func(ctx context.Context, raw json.RawMessage) (any, error) {
		var req Req
		if err := json.Unmarshal(raw, &req); err != nil && len(raw) > 0 {
			return nil, err
		}
		return f(ctx, req)
	}
}

// serveStreams answers "jobd stdio": a line of JSON for each line of JSON.
func (s *server) serveStreams(ctx context.Context, listener net.Listener) {
	for {
		stream, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer stream.Close()
			lines, out := bufio.NewScanner(stream), json.NewEncoder(stream)
			lines.Buffer(nil, 4<<20)
			for lines.Scan() {
				if out.Encode(reply(s.answer(ctx, lines.Bytes()))) != nil {
					return
				}
			}
			if err := lines.Err(); err != nil {
				_ = out.Encode(reply(nil, err))
			}
		}()
	}
}

func (s *server) answer(ctx context.Context, line []byte) (any, error) {
	var call struct {
		Method  string          `json:"method"`
		Request json.RawMessage `json:"request"`
	}
	if err := json.Unmarshal(line, &call); err != nil {
		return nil, err
	}
	if f, ok := s.methods[call.Method]; ok {
		return f(ctx, call.Request)
	}
	return nil, fmt.Errorf("there is no method %q", call.Method)
}

func reply(answer any, err error) map[string]any {
	if err != nil {
		return map[string]any{"error": err.Error()}
	}
	return map[string]any{"answer": answer}
}
