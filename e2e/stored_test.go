package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// testdata/v1 holds what version 1 of each format looks like. Users have such
// files and such daemons, so it is never regenerated: a later format gets a
// directory of its own.
const (
	v1   = "testdata/v1"
	v1ID = "d-shop-193843b0"
)

func v1File(name string) []byte { return must(os.ReadFile(filepath.Join(v1, name))) }

// covers reports whether a JSON value has all that another one has.
func covers(now, then any) bool {
	fields, isObject := then.(map[string]any)
	if !isObject {
		return reflect.DeepEqual(now, then)
	}
	kept, _ := now.(map[string]any)
	for name, value := range fields {
		if !covers(kept[name], value) {
			return false
		}
	}
	return true
}

// expectDecoded checks that a value that was read has lost no field of its JSON.
func expectDecoded[T any](t *testing.T, value T, stored []byte) {
	t.Helper()
	var now, then any
	written := must(json.Marshal(value))
	if err := errors.Join(json.Unmarshal(written, &now), json.Unmarshal(stored, &then)); err != nil || !covers(now, then) {
		t.Errorf("%s\nwas read as\n%s (%v)", stored, written, err)
	}
}

func TestVersion1FilesAreRead(t *testing.T) {
	later := instance.Dir(t.TempDir())
	for _, name := range []string{"record.json", "launch.json", "claim.json", "history.jsonl"} {
		extended := bytes.ReplaceAll(v1File(name), []byte(`{"format":1,`), []byte(`{"format":2,"later":{"a":[1]},`))
		if err := os.WriteFile(filepath.Join(string(later), name), extended, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, dir := range []instance.Dir{v1, later} {
		launch, _ := dir.Launch()
		claim, _ := dir.Claim()
		record, history := dir.Record(), must(dir.History())
		launch.Format, claim.Format, record.Format = 1, 1, 1
		expectDecoded(t, launch, v1File("launch.json"))
		expectDecoded(t, claim, v1File("claim.json"))
		expectDecoded(t, record, v1File("record.json"))
		lines := bytes.Split(bytes.TrimSpace(v1File("history.jsonl")), []byte("\n"))
		if len(history) != len(lines) || launch.Spec.ID() != v1ID {
			t.Fatalf("%s: %d events of %d, of the instance %s", dir, len(history), len(lines), launch.Spec.ID())
		}
		for i, event := range history {
			event.Format = 1
			expectDecoded(t, event, lines[i])
		}
	}
}

// relocate gives a fixture's text the world's paths.
func (w *world) relocate(text string) string {
	return strings.NewReplacer("/home/user/.local/state", w.state, "/home/user/shop", w.dir, v1ID, filepath.Base(w.instanceDir())).Replace(text)
}

// restore puts files of version 1 into a directory.
func (w *world) restore(dir string, names ...string) {
	w.check(os.MkdirAll(dir, 0o700))
	for _, name := range names {
		w.check(os.WriteFile(filepath.Join(dir, w.relocate(filepath.Base(name))), []byte(w.relocate(string(v1File(name)))), 0o600))
	}
}

func TestVersion1StateOfAnEarlierBootIsTakenOver(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.restore(w.instanceDir(), "record.json", "launch.json", "claim.json", "history.jsonl", "gate.lock", "op.lock")
		if all := w.statuses("--all"); len(all) != 1 || all[0].Name != "d" || all[0].Scope != w.dir || all[0].State != supervisor.Stopped {
			w.Fatalf("%+v", all)
		}
		w.declare()
		w.up()
		w.expect(w.try("history", "d"), 0, "a restart was asked for")
	})
}

func TestVersion1LocksNameTheirHolder(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declare()
		dir := instance.Dir(w.instanceDir())
		w.check(dir.Make())
		for _, path := range []string{dir.InstanceLock(), dir.OperationLock()} {
			held := must(lock.Try(path))
			defer func() { _ = held.Release() }()
			w.check(held.Write(nil))
		}
		w.restore(string(dir), "gate.lock", "op.lock")
		if id, held, err := dir.Holder(); !held || id != instance.Dir(v1).Record().Holder {
			w.Errorf("the gate names %+v, %v", id, err)
		}
		ctx, cancel := context.WithTimeout(w.Context(), 50*time.Millisecond)
		defer cancel()
		err := w.client().Stop(ctx)
		if busy, ok := errors.AsType[*supervisor.BusyError](err); !ok || busy.ID != "ex4ha36j6r" || busy.PID != 33 || busy.Host != "laptop" || busy.Reason != "restart" || busy.Since.IsZero() {
			w.Errorf("got %v, want the lease", err)
		}
	})
}

func TestVersion1InstallsAreKnownAndRemoved(t *testing.T) {
	on(t, []backend{installed, agent}, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		dir := filepath.Dir(w.unitPath())
		if w.backend == agent {
			w.restore(dir, "toolctl."+v1ID+".plist")
		} else {
			w.restore(dir, "toolctl-"+v1ID+".service", "toolctl-"+v1ID+".a.socket")
		}
		if st := w.status(); !st.Installed || string(st.Backend) != w.backend.name() {
			w.Fatalf("%+v", st)
		}
		// Only the unit says where its state is.
		w.setenv("TOOLCTL_STATE_DIR=" + filepath.Join(w.root, "other"))
		w.expect(w.try("install"), 1, w.state)
		w.setenv("TOOLCTL_STATE_DIR=" + w.state)
		w.run("uninstall", "d")
		if left := must(filepath.Glob(filepath.Join(dir, "*"+filepath.Base(w.instanceDir())+"*"))); len(left) > 0 {
			w.Fatalf("uninstall has left %q", left)
		}
	})
}

func expectFramesDecoded[M wire.Request | wire.Response](t *testing.T, name string) {
	for rest := v1File(name); len(rest) > 0; {
		in := bytes.NewReader(rest)
		message, err := wire.Receive[M](in)
		if err != nil {
			t.Fatal(err)
		}
		size := len(rest) - in.Len()
		expectDecoded(t, message, rest[4:size])
		rest = rest[size:]
	}
}

func TestVersion1FramesAreRead(t *testing.T) {
	expectFramesDecoded[wire.Request](t, "client.frames")
	expectFramesDecoded[wire.Response](t, "daemon.frames")
	for _, name := range []string{"keeper", "native", "refused", "handover"} {
		expectFramesDecoded[wire.Request](t, name+".client.frames")
		expectFramesDecoded[wire.Response](t, name+".daemon.frames")
	}
	refusals := bytes.NewReader(v1File("errors.daemon.frames"))
	for _, code := range []wire.Code{wire.Failed, wire.Leaving} {
		if got := must(wire.Receive[wire.Response](refusals)); got.Error == nil || got.Error.Code != code {
			t.Errorf("got %+v, want the code %q", got.Error, code)
		}
	}
}

func TestVersion1ClientStopsTodaysDaemon(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare()
		process := w.identify(holder(w.up()))
		conn := w.control(v1File("client.frames")) // hello, ping, one that is unknown, shutdown
		for i, code := range []string{"", "", "unknown", ""} {
			if got := w.readAnswer(conn); got.Error.Code != code || i == 0 && got.Status.Holder.PID != process.PID {
				w.Fatalf("answer %d is %+v", i, got)
			}
		}
		w.check(process.Wait(w.Context()))
	})
}

// recording replays the requests of NAME.client.frames, to which a daemon of
// version 1 gave the answers in NAME.daemon.frames.
type recording struct {
	*world
	conn              net.Conn
	requests, answers io.Reader
}

func (w *world) recording(name string) recording {
	return recording{w, w.control(), bytes.NewReader(v1File(name + ".client.frames")), bytes.NewReader(v1File(name + ".daemon.frames"))}
}

// frameSummary is the part of an answer that is the same in every run.
type frameSummary struct {
	Error  struct{ Code string }
	Hello  struct{ Protocol int }
	Status struct{ State string }
	Key    struct {
		Parts [1]struct{ Kind, Name string }
	}
	Body any
}

func (d recording) next(r io.Reader) []byte {
	d.Helper()
	var size uint32
	d.check(binary.Read(r, binary.BigEndian, &size))
	return must(io.ReadAll(io.LimitReader(r, int64(size))))
}

// say sends the next requests, which today's client has to know as ops.
func (d recording) say(ops ...wire.Op) {
	d.Helper()
	for _, op := range ops {
		request := frame(d.relocate(string(d.next(d.requests))))
		if stored := must(wire.Receive[wire.Request](bytes.NewReader(request))); stored.Op != op {
			d.Fatalf("%q was %q in version 1", op, stored.Op)
		}
		must(d.conn.Write(request))
		var got, want frameSummary
		now, then := d.next(d.conn), d.next(d.answers)
		if err := errors.Join(json.Unmarshal(now, &got), json.Unmarshal(then, &want)); err != nil || !reflect.DeepEqual(got, want) {
			d.Fatalf("%s is answered with\n%s\nand was with\n%s (%v)", request[4:], now, then, err)
		}
	}
}

func TestVersion1ClientWakesAndReloadsTodaysKeeper(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`, `env = { A = "1" }`, `watch = "conf"`)
		w.write("conf", "")
		w.arm()
		w.await(supervisor.Listening)
		d := w.recording("keeper")
		d.say(wire.OpHello, wire.OpStatus, wire.OpWake)
		w.await(supervisor.Ready)
		d.say(wire.OpAwait, wire.OpKey, wire.OpReload, wire.OpStream)
		w.awaitJournal("reload", 1)
	})
}

func TestVersion1ClientUsesTodaysNativeDaemon(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.native = true
		w.declare()
		w.up()
		user := w.recording("native")
		user.say(wire.OpHello, wire.OpCall, wire.OpCall, wire.OpCall)
		w.recording("refused").say(wire.OpHello, wire.OpCall, wire.OpShutdown)
		user.say(wire.OpStream)
		if name := must(roundTrip(user.conn, "name")); name != "stream" {
			w.Fatalf("the stream says %q", name)
		}
	})
}

// The bytes that carry the sockets are pinned in internal/sys/sockets.
func TestVersion1ClientTakesTodaysSockets(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		process := w.identify(holder(w.up()))
		d := w.recording("handover")
		d.say(wire.OpHello, wire.OpSockets)
		must(d.conn.Write([]byte{0}))
		set := must(sockets.Receive(d.conn.(*net.UnixConn)))
		defer set.Close()
		d.say(wire.OpShutdown)
		w.check(process.Wait(w.Context()))
		if len(set) != 1 || set[0].Name != "a" || !set[0].Intact() {
			w.Fatalf("what outlives the daemon is %+v", set)
		}
		must(dial(filepath.Join(w.dir, "a.sock"))).Close()
	})
}
