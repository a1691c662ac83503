package sdunit

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	systemdName      = "org.freedesktop.systemd1"
	managerPath      = dbus.ObjectPath("/org/freedesktop/systemd1")
	managerInterface = systemdName + ".Manager"
	busName          = "org.freedesktop.DBus"
	propertiesName   = busName + ".Properties"

	// patience bounds a write, and a connect that has no deadline. Neither waits
	// for a job, but the manager does nothing else while it reloads.
	patience = 30 * time.Second
)

// bus is a D-Bus connection. It uses godbus for the wire format alone: that
// library's handshake takes three round trips and sends BEGIN unanswered, and a
// first call that the manager reads together with BEGIN can go unnoticed.
type bus struct {
	conn net.Conn
	dead chan struct{} // closed after err is set
	err  error

	writing sync.Mutex
	mu      sync.Mutex
	serial  uint32
	pending map[uint32]*request
}

// request is a call in flight. One that queues a job lasts until the job ends.
type request struct {
	unit dbus.ObjectPath // set if the call queues a job
	job  dbus.ObjectPath
	done chan struct{}

	body   []any
	err    error
	result string // the job's
	// These are the last signals about the unit. A transient unit that fails is
	// collected before it could be asked.
	process, conditions frame
}

// dial connects to a socket. A broker, unlike the manager's private socket, has
// to be greeted and told which signals to pass on.
func dial(ctx context.Context, path string, broker bool) (*bus, error) {
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	in := bufio.NewReaderSize(conn, 32<<10)
	if err = authenticate(conn, in); !stop() {
		err = ctx.Err()
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("greet %s: %w", path, err)
	}
	b := &bus{conn: conn, dead: make(chan struct{}), pending: map[uint32]*request{}}
	go b.read(in)
	if broker {
		if err := b.subscribe(ctx); err != nil {
			b.close()
			return nil, fmt.Errorf("find systemd on %s: %w", path, err)
		}
	}
	return b, nil
}

func authenticate(conn net.Conn, in *bufio.Reader) error {
	if _, err := fmt.Fprintf(conn, "\x00AUTH EXTERNAL %x\r\nBEGIN\r\n", strconv.Itoa(os.Geteuid())); err != nil {
		return err
	}
	answer, err := in.ReadSlice('\n')
	if err == nil && !bytes.HasPrefix(answer, []byte("OK ")) {
		err = fmt.Errorf("refused with %.40q", answer)
	}
	return err
}

func (b *bus) subscribe(ctx context.Context) error {
	for _, msg := range []*dbus.Message{
		message(busName, "/org/freedesktop/DBus", busName, "Hello"),
		message(busName, "/org/freedesktop/DBus", busName, "AddMatch", "type='signal',sender='"+systemdName+"'"),
		managerCall("Subscribe"),
	} {
		if _, err := b.send(ctx, msg, ""); err != nil {
			return err
		}
	}
	return nil
}

func message(destination string, path dbus.ObjectPath, iface, method string, args ...any) *dbus.Message {
	msg := &dbus.Message{Type: dbus.TypeMethodCall, Flags: dbus.FlagNoAutoStart, Body: args, Headers: map[dbus.HeaderField]dbus.Variant{
		dbus.FieldDestination: dbus.MakeVariant(destination),
		dbus.FieldPath:        dbus.MakeVariant(path),
		dbus.FieldInterface:   dbus.MakeVariant(iface),
		dbus.FieldMember:      dbus.MakeVariant(method),
	}}
	if len(args) > 0 {
		msg.Headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(args...))
	}
	return msg
}

func managerCall(method string, args ...any) *dbus.Message {
	return message(systemdName, managerPath, managerInterface, method, args...)
}

// unitPath returns a unit's object, which the manager loads on demand.
func unitPath(unit string) dbus.ObjectPath {
	path := []byte(managerPath + "/unit/")
	for i, c := range []byte(unit) {
		if c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || i > 0 && c >= '0' && c <= '9' {
			path = append(path, c)
		} else {
			path = fmt.Appendf(path, "_%02x", c)
		}
	}
	return dbus.ObjectPath(path)
}

// send makes a call and waits for its reply. With a unit, the reply is a job
// for that unit, and send waits for its end as well.
func (b *bus) send(ctx context.Context, msg *dbus.Message, unit dbus.ObjectPath) (*request, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	var wire bytes.Buffer
	if err := msg.EncodeTo(&wire, binary.LittleEndian); err != nil {
		return nil, err
	}
	r := &request{unit: unit, done: make(chan struct{})}
	b.mu.Lock()
	b.serial++
	serial := b.serial
	b.pending[serial] = r
	b.mu.Unlock()
	defer func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.pending, serial)
	}()

	binary.LittleEndian.PutUint32(wire.Bytes()[8:], serial) // godbus has no setter
	if err := b.write(wire.Bytes()); err != nil {
		b.close()
		return nil, fmt.Errorf("write to the user manager: %w", err)
	}
	select {
	case <-r.done:
		return r, r.err
	case <-b.dead:
		return nil, fmt.Errorf("lost the connection to the user manager: %w", b.err)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (b *bus) write(data []byte) error {
	b.writing.Lock()
	defer b.writing.Unlock()
	if err := b.conn.SetWriteDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	_, err := b.conn.Write(data)
	return err
}

func (b *bus) read(in *bufio.Reader) {
	defer close(b.dead)
	defer b.conn.Close()
	for {
		f, err := readFrame(in)
		if err == nil {
			err = b.deliver(f)
		}
		if err != nil {
			b.err = err
			return
		}
	}
}

// deliver decodes only what a request may be waiting for. A start brings a dozen
// large signals, half of them about other units.
func (b *bus) deliver(f frame) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if f.isSignal() && !f.names("JobRemoved") {
		if f.names("PropertiesChanged") {
			for _, r := range b.pending {
				r.keep(f)
			}
		}
		return nil
	}
	msg, err := f.decode()
	if err != nil {
		return err
	}
	for serial, r := range b.pending {
		if r.observe(serial, msg) {
			delete(b.pending, serial)
			close(r.done)
		}
	}
	return nil
}

// observe takes what concerns the request from a message, and reports whether
// that completes it. The manager names a job before it announces its end.
func (r *request) observe(serial uint32, msg *dbus.Message) bool {
	if msg.Headers[dbus.FieldReplySerial].Value() == serial {
		r.body = msg.Body
		if msg.Type == dbus.TypeError {
			name, _ := msg.Headers[dbus.FieldErrorName].Value().(string)
			r.err = dbus.Error{Name: name, Body: msg.Body}
		} else if r.unit != "" {
			r.err = dbus.Store(msg.Body, &r.job)
		}
		return r.err != nil || r.unit == ""
	}
	if msg.Type != dbus.TypeSignal || r.job == "" {
		return false
	}
	if msg.Headers[dbus.FieldMember].Value() != "JobRemoved" || len(msg.Body) != 4 || msg.Body[1] != r.job {
		return false
	}
	r.result, _ = msg.Body[3].(string)
	return true
}

// keep holds on to a PropertiesChanged signal, if it is about the job's unit.
// Each one repeats all that its interface signals, so the last is enough.
func (r *request) keep(f frame) {
	switch {
	case r.job == "" || !f.names(string(r.unit)):
	case bytes.Contains(f.data, []byte("ExecMainCode")):
		r.process = f
	case bytes.Contains(f.data, []byte("ConditionResult")):
		r.conditions = f
	}
}

func (b *bus) close() {
	b.conn.Close()
	<-b.dead
}

// isUnknownUnit reports whether the manager answered that it has no such unit.
func isUnknownUnit(err error) bool {
	answer, ok := errors.AsType[dbus.Error](err)
	return ok && strings.HasSuffix(answer.Name, ".NoSuchUnit")
}
