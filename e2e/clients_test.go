package e2e

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// control connects to the control socket of "d", and sends some bytes.
func (w *world) control(data ...[]byte) net.Conn {
	w.Helper()
	conn, err := dial(instance.Dir(w.instanceDir()).Record().Control)
	w.check(err)
	w.Cleanup(func() { conn.Close() })
	_, err = conn.Write(slices.Concat(data...))
	w.check(err)
	return conn
}

func frame(message string) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(message))), message...)
}

func TestSilentSlowAndOversizedClientsBlockNoOtherClient(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare(`stop_timeout = "1m"`)
		pid := w.up().PID
		hello := frame(`{"op":"hello","use":true}`)
		for range 20 {
			w.control()
			w.control(hello[:2])
			w.control(hello[:10])
			w.control(hello)
			w.control(hello, []byte{0, 0x40, 0, 0, '{'}) // promises the largest frame
			w.control(hello, frame(`{"op":"sockets"}`))  // and never asks for them
		}
		// This one reads none of its answers, which overflow the socket.
		w.control(hello, slices.Repeat(frame(`{"op":"status"}`), 300))

		for _, bad := range [][]byte{{0, 0x40, 0, 1}, {0xff, 0xff, 0xff, 0xff}, []byte("GET / HTTP/1.1\r\n\r\n"), frame(""), frame("[1"), frame(`{"op":"shutdown"}`)} {
			if answer, err := io.ReadAll(w.control(bad)); !strings.Contains(string(answer), `"bad-request"`) {
				w.Fatalf("%q got %q, %v; want a refusal and a hang-up", bad, answer, err)
			}
		}
		if w.run("start"); w.status().PID != pid {
			w.Fatalf("%+v", w.status())
		}
		w.run("restart")
		w.awaitSuccessor(pid)
		if ends := w.journal("end"); len(ends) != 1 {
			w.Fatalf("the program did not get to stop in order: %v", ends)
		}
	})
}

func TestDaemonAnswersAgainAfterClientsUsedUpItsDescriptors(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare(`limits = { open_files = 64 }`)
		pid := w.up().PID
		var crowd []net.Conn
		for range 100 {
			crowd = append(crowd, w.control(frame(`{"op":"hello"}`)))
		}
		// The last is answered only once others have left.
		for _, conn := range crowd {
			_, err := conn.Read(make([]byte, 1))
			w.check(errors.Join(err, conn.Close()))
		}
		if st := w.status(); st.State != supervisor.Ready || st.PID != pid {
			w.Fatalf("%+v", st)
		}
	})
}

func TestCopyOfTheStateDirectoryDoesNotReachTheDaemon(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare()
		process, copied := w.identify(w.up().PID), filepath.Join(w.root, "copy")
		w.expect(capture(w.command("cp", "-pR", w.state, copied)), 0)
		w.setenv("TOOLCTL_STATE_DIR=" + copied)
		st, stop := w.status(), w.try("stop")
		w.setenv("TOOLCTL_STATE_DIR=" + w.state)
		if st.PID != 0 || !process.Alive() {
			w.Fatalf("the copy shows %+v, and %s", st, stop)
		}
	})
}

// These would set a title, clear the screen, overwrite the line and reverse it.
var (
	escapeList = []string{"\x1b]0;title", "\a", "\x1b[2J", "\rX", "\b", "\u009b", "\u202e"}
	escapes    = strings.Join(escapeList, "")
)

func TestControlCharactersDoNotReachTheTerminal(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		testenv.Need(w, "python3")
		// inert runs a command on a terminal, where it has to show the text and not
		// obey it. Its own colours and progress are no concern here.
		inert := func(shown bool, args ...string) {
			w.Helper()
			out := capture(w.command("python3", append([]string{"-IS", "-c", typist, "[]", testenv.Bin("toolctl")}, args...)...)).stdout
			obeyed := slices.ContainsFunc(escapeList, func(escape string) bool { return strings.Contains(out, escape) })
			if obeyed || !utf8.ValidString(out) || shown && !strings.Contains(out, "0;title") {
				w.Errorf("%q printed %q", args, out)
			}
		}
		w.declare(`port = "auto"`, `watch = ["watched"]`)
		w.write("watched/a", "")
		undo := w.setControlFile("fail", "before "+escapes+"\xff after")
		inert(true, "start")
		undo()

		w.ask(portAddress(w.up().Port), "notify STATUS="+escapes+".")
		w.awaitStatus("showing its text", func(st supervisor.Status) bool { return st.Text != "" })
		inert(true, "logs", "d")
		inert(true, "status", "d")
		inert(true, "status", "--json")
		inert(true, "status", escapes)
		inert(true, escapes)

		w.write("watched/"+escapes, "")
		inert(true, "stale", "d")
		inert(true, "stale", "--json")
		inert(true, "start")
		inert(true, "history", "d")
		w.run("stop")

		w.dir = filepath.Join(w.root, "p"+escapes)
		w.declare()
		for _, args := range []string{"check", "start", "status d", "stale d", "doctor", "install --dry-run"} {
			inert(false, strings.Fields(args)...)
		}
		inert(false, "status", "--all")
		inert(false, "status", "--all", "--json")
		inert(false, "stop", "--all")
		w.write("toolctl.toml", "[daemon.d]\n"+quote(escapes)+" = 1\n")
		inert(true, "check")
		w.write("toolctl.toml", "[daemon.d]\ncommand = "+quote([]string{escapes})+"\n")
		inert(true, "start")
		w.check(os.RemoveAll(w.dir))
		w.dir = w.root
		inert(false, "prune")
	})
}
