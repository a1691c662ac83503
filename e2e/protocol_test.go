package e2e

import (
	"encoding/binary"
	"encoding/json"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// The client in this file knows only what docs/protocol.md says, and shares no
// code with the daemon.

type reply struct {
	Error struct{ Code string }
	Hello struct {
		Protocol int
		Key      string
	}
	Status struct {
		Holder  struct{ PID int }
		Hosted  bool
		Program struct{ Leader struct{ PID int } }
		State   string
	}
	Body json.RawMessage
}

func (w *world) findControl() net.Conn {
	w.Helper()
	var record struct{ Control string }
	w.check(json.Unmarshal(must(os.ReadFile(must(filepath.Glob(w.state + "/toolctl/d-*/record.json"))[0])), &record))
	conn, err := dial(record.Control)
	w.check(err)
	w.Cleanup(func() { conn.Close() })
	return conn
}

func (w *world) readAnswer(conn net.Conn) (a reply) {
	w.Helper()
	var size uint32
	w.check(binary.Read(conn, binary.BigEndian, &size))
	w.check(json.Unmarshal(must(io.ReadAll(io.LimitReader(conn, int64(size)))), &a))
	return a
}

// request sends a message, whose answer has to have the given error code, or none.
func (w *world) request(conn net.Conn, message, code string) reply {
	w.Helper()
	must(conn.Write(frame(message)))
	a := w.readAnswer(conn)
	if a.Error.Code != code {
		w.Fatalf("%s got %+v, want the code %q", message, a, code)
	}
	return a
}

// documented returns the page's example of a request.
func documented(op string) string {
	page := must(os.ReadFile(filepath.Join(testenv.Root(), "docs", "protocol.md")))
	return string(regexp.MustCompile(`(?m)^\{"op": "` + op + `".*$`).Find(page))
}

func TestDocumentedClientIdentifiesAndStopsADaemon(t *testing.T) {
	hostedAndNative(t, inProcess, func(w *world) {
		w.declare()
		st, conn := w.up(), w.findControl()
		process := w.identify(holder(st))
		got := w.request(conn, documented("hello"), "")
		if got.Hello.Protocol != 1 || got.Hello.Key == "" || got.Status.State != "ready" || got.Status.Holder.PID != process.PID ||
			got.Status.Hosted == w.native || got.Status.Program.Leader.PID != st.PID && !w.native {
			w.Fatalf("hello got %+v, and the status is %+v", got, st)
		}
		w.request(conn, `{"op":"ping","later":[1]}`, "")
		w.request(conn, `{"op":"later"}`, "unknown")

		future := w.findControl()
		w.request(future, `{"op":"hello","hello":{"protocol":99,"later":{}}}`, "")
		w.request(future, `{"op":"shutdown","if_idle":true}`, "busy")
		if got := w.request(future, `{"op":"await","state":"starting"}`, ""); got.Status.State != "ready" {
			w.Fatalf("%+v", got)
		}
		if call := `{"op":"call","method":"line","body":"name"}`; w.native {
			w.request(conn, call, "incompatible")
			if got := w.request(future, call, ""); string(got.Body) != `"call"` {
				w.Fatalf("%+v", got)
			}
			w.request(future, `{"op":"stream"}`, "")
			if name := must(roundTrip(future, "name")); name != "stream" {
				w.Fatalf("the stream says %q", name)
			}
		}
		future.Close()

		w.request(conn, documented("shutdown"), "")
		w.check(process.Wait(w.Context()))
		w.expectNoProgram()
		w.expect(w.try("history", "d"), 0, "an upgrade")
	})
}
