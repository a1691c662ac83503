package sdunit

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/godbus/dbus/v5"
)

const someJob = managerPath + "/job/7"

func signal(path dbus.ObjectPath, member string, args ...any) *dbus.Message {
	msg := message(systemdName, path, managerInterface, member, args...)
	msg.Type = dbus.TypeSignal
	return msg
}

func answer(kind dbus.Type, serial uint32, arg any) *dbus.Message {
	msg := &dbus.Message{Type: kind, Body: []any{arg}, Headers: map[dbus.HeaderField]dbus.Variant{
		dbus.FieldReplySerial: dbus.MakeVariant(serial),
		dbus.FieldSignature:   dbus.MakeVariant(dbus.SignatureOf(arg)),
	}}
	if kind == dbus.TypeError {
		msg.Headers[dbus.FieldErrorName] = dbus.MakeVariant(systemdName + ".NoSuchUnit")
	}
	return msg
}

// addTraffic seeds f with what a start brings, in both byte orders.
func addTraffic(f *testing.F) {
	changed := func(unit, property string) *dbus.Message {
		return signal(unitPath(unit), "PropertiesChanged", systemdName+".Service", map[string]dbus.Variant{property: dbus.MakeVariant(int32(1))}, []string{})
	}
	for _, msg := range []*dbus.Message{
		answer(dbus.TypeMethodReply, 1, "252"),
		answer(dbus.TypeError, 1, "no such unit"),
		answer(dbus.TypeMethodReply, 9, someJob),
		changed("a.service", "ExecMainCode"),
		changed("a.service", "ConditionResult"),
		changed("a.service2", "ExecMainCode"),
		signal(managerPath, "JobRemoved", uint32(7), someJob, "a.service", "failed"),
		signal(managerPath, "JobRemoved", uint32(70), someJob+"0", "b.service", "done"),
	} {
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			var data bytes.Buffer
			if err := msg.EncodeTo(&data, order); err != nil {
				f.Fatal(err)
			}
			f.Add(data.Bytes())
		}
	}
}

// skipIfLarge spares the fuzzer the frames that claim up to 128 MiB, which
// readFrame allocates before it finds them cut short.
func skipIfLarge(t *testing.T, data []byte) {
	if len(data) < 16 {
		return
	}
	var order binary.ByteOrder = binary.LittleEndian
	if data[0] == 'B' {
		order = binary.BigEndian
	}
	if claim := max(order.Uint32(data[4:]), order.Uint32(data[12:])); 1<<16 < claim && claim <= 1<<27 {
		t.Skip("too slow")
	}
}

func FuzzReadFrame(f *testing.F) {
	addTraffic(f)
	f.Add([]byte("l\x02\x00\x01"))
	f.Add([]byte("l\x02\x00\x01\x01\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00"))
	f.Add([]byte("l\x02\x00\x01\xff\xff\xff\xff\x01\x00\x00\x00\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		skipIfLarge(t, data)
		in := bufio.NewReader(iotest.OneByteReader(bytes.NewReader(data)))
		got, err := readFrame(in)
		if err != nil {
			return
		}
		if rest, _ := io.ReadAll(in); !bytes.Equal(slices.Concat(got.data, rest), data) || !bytes.HasPrefix(data[16:], got.fields) {
			t.Fatalf("read %q with the fields %q, and left %q", got.data, got.fields, rest)
		}
		if _, err := readFrame(bufio.NewReader(bytes.NewReader(got.data[:len(got.data)-1]))); err == nil {
			t.Errorf("%q is read without its last byte", got.data)
		}
	})
}

// FuzzNames checks that a message is framed as godbus wrote it, and that its
// header counts and its body does not.
func FuzzNames(f *testing.F) {
	f.Add("a.service", "PropertiesChanged", "JobRemoved", false)
	f.Add("1-é@.socket", "JobRemoved", "", true)
	f.Fuzz(func(t *testing.T, unit, member, body string, big bool) {
		var order binary.ByteOrder = binary.LittleEndian
		if big {
			order = binary.BigEndian
		}
		const inBody = "only in the body"
		path := unitPath(unit)
		var data bytes.Buffer
		if signal(path, member, body, inBody).EncodeTo(&data, order) != nil {
			t.Skip("D-Bus cannot carry it")
		}
		got, err := readFrame(bufio.NewReader(strings.NewReader(data.String() + "next")))
		if err != nil || !bytes.Equal(got.data, data.Bytes()) || !got.isSignal() {
			t.Fatalf("%q was read as %q, %v", data.Bytes(), got.data, err)
		}
		if !got.names(member) || !got.names(string(path)) {
			t.Errorf("%q does not name %s and %s", got.fields, member, path)
		}
		if got.names(inBody) || got.names(string(path[:len(path)-1])) {
			t.Errorf("%q names its body, or the start of its path", got.fields)
		}
	})
}

// FuzzDeliver checks what deliver makes of a frame's bytes against the decoded message.
func FuzzDeliver(f *testing.F) {
	addTraffic(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		skipIfLarge(t, data)
		got, err := readFrame(bufio.NewReader(bytes.NewReader(data)))
		if err != nil {
			return
		}
		call := &request{done: make(chan struct{})}
		start := &request{unit: unitPath("a.service"), job: someJob, done: make(chan struct{})}
		b := &bus{pending: map[uint32]*request{1: call, 2: start}}
		failure := b.deliver(got)
		_, _ = start.process.changed().exit(), start.conditions.changed()
		ended := func(serial uint32, r *request) (closed bool) {
			select {
			case <-r.done:
				closed = true
			default:
			}
			if closed == (b.pending[serial] != nil) {
				t.Errorf("request %d: done is %v, and so is pending", serial, closed)
			}
			return closed
		}
		answered, removed := ended(1, call), ended(2, start)

		msg, err := got.decode()
		if err != nil {
			if answered || removed || failure == nil && !got.isSignal() {
				t.Errorf("despite %q: answered %v, removed %v, error %v", err, answered, removed, failure)
			}
			return
		}
		field := func(name dbus.HeaderField) any { return msg.Headers[name].Value() }
		serial, member, isSignal := field(dbus.FieldReplySerial), field(dbus.FieldMember), msg.Type == dbus.TypeSignal
		if serial == uint32(2) || isSignal && serial != nil {
			return // no manager answers twice, or with a signal
		}
		if failure != nil || answered != (serial == uint32(1)) || answered && (call.err != nil) != (msg.Type == dbus.TypeError) {
			t.Errorf("%v: answered %v with %v, error %v", msg, answered, call.err, failure)
		}
		if removed != (isSignal && member == "JobRemoved" && len(msg.Body) == 4 && msg.Body[1] == someJob) {
			t.Errorf("%v: the job has ended: %v", msg, removed)
		}
		_, tellsExit := got.changed()["ExecMainCode"]
		if isSignal && member == "PropertiesChanged" && field(dbus.FieldPath) == start.unit && tellsExit && start.process.data == nil {
			t.Errorf("%v was not kept", msg)
		}
	})
}
