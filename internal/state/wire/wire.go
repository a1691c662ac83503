// Package wire is the control protocol: JSON in frames that start with their
// length in four big-endian bytes. docs/protocol.md describes it.
package wire

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Protocol is the version of this package's messages. Hello and shutdown are
// frozen, so that any version can identify and stop any other.
const Protocol = 1

// MaxFrame is the size of the largest frame.
const MaxFrame = 4 << 20

// ErrTooLarge is returned for a frame over MaxFrame, before any of it is sent
// or read.
var ErrTooLarge = errors.New("a frame holds at most 4 MiB; send more as a stream")

// Op is the kind of a request.
type Op string

// The requests. Hello comes first on every connection.
const (
	OpHello    Op = "hello"
	OpShutdown Op = "shutdown"
	OpPing     Op = "ping"
	OpStatus   Op = "status"
	OpAwait    Op = "await"   // answers with the status once the state is not Request.State
	OpKey      Op = "key"     // the staleKey, part by part
	OpCode     Op = "code"    // what has changed in the program's imports and libraries
	OpWake     Op = "wake"    // a listening keeper starts its program
	OpReload   Op = "reload"  // answers once the daemon has been told
	OpSockets  Op = "sockets" // after the answer and one byte from the client, the sockets
	OpUpgrade  Op = "upgrade" // a keeper starts Request.Upgrade, or without one waits for Request.Phase to end
	OpCall     Op = "call"    // one of the application's own requests
	OpStream   Op = "stream"  // after the answer, the application's own bytes
)

// Hello identifies each side to the other.
type Hello struct {
	Protocol int              `json:"protocol"`
	Contract toolctl.Contract `json:"contract"`
	Version  string           `json:"version,omitempty"`
	Key      string           `json:"key,omitempty"`
}

// Request is a frame from a client.
type Request struct {
	Op    Op     `json:"op"`
	Hello *Hello `json:"hello,omitempty"`
	// Use, with hello, keeps the daemon from being idle while the connection is
	// open. A client that only reads the status leaves it out.
	Use bool `json:"use,omitempty"`

	// IfIdle makes a shutdown fail with Busy unless no connection is in use.
	IfIdle bool `json:"if_idle,omitempty"`
	// Keep tells a shutdown that the client keeps the sockets open.
	Keep bool `json:"keep,omitempty"`
	// Again tells a shutdown to exit so that launchd starts the daemon again,
	// since the client may not outlive it.
	Again  bool   `json:"again,omitempty"`
	Reason string `json:"reason,omitempty"`

	// Detailed makes the answer to OpCode list the files too.
	Detailed bool `json:"detailed,omitempty"`
	// Wait makes a reload answer only once it is done.
	Wait bool `json:"wait,omitempty"`

	Upgrade *Upgrade              `json:"upgrade,omitempty"`
	Phase   instance.UpgradePhase `json:"phase,omitempty"`

	State  instance.State  `json:"state,omitempty"`
	Method string          `json:"method,omitempty"`
	Body   json.RawMessage `json:"body,omitempty"`
}

// Upgrade is a launch for a keeper to start beside its program.
type Upgrade struct {
	Launch instance.Launch `json:"launch"`
	// Cause is its entry in the history.
	Cause   instance.Event `json:"cause"`
	OfStale bool           `json:"of_stale,omitempty"`
}

// Response is a frame from a daemon.
type Response struct {
	Error  *Error           `json:"error,omitempty"`
	Hello  *Hello           `json:"hello,omitempty"`
	Status *instance.Record `json:"status,omitempty"`
	// Warning is for the user who asked for a reload.
	Warning string `json:"warning,omitempty"`
	// Output is that of a program whose upgrade has failed.
	Output []string `json:"output,omitempty"`
	// Busy says that another connection is in use.
	Busy bool             `json:"busy,omitempty"`
	Key  *stalekey.Key    `json:"key,omitempty"`
	Code *stalekey.Report `json:"code,omitempty"`
	Body json.RawMessage  `json:"body,omitempty"`
}

// HelloRequest is the part of a Request that a hello uses. At its first use of a type,
// encoding/json prepares every type below it, and a warm start would pay for a whole Launch.
type HelloRequest struct {
	Op    Op     `json:"op"`
	Hello *Hello `json:"hello,omitempty"`
	Use   bool   `json:"use,omitempty"`
}

// HelloResponse is the part of a Response that a hello uses.
type HelloResponse struct {
	Hello  *Hello           `json:"hello,omitempty"`
	Status *instance.Record `json:"status,omitempty"`
	Busy   bool             `json:"busy,omitempty"`
}

// Code is the kind of an Error.
type Code string

// The kinds of error.
const (
	BadRequest   Code = "bad-request"
	Unknown      Code = "unknown" // no such op or method
	Incompatible Code = "incompatible"
	Busy         Code = "busy"
	Failed       Code = "failed" // the application's own error
	// Leaving says that the request was not run, and may be sent to the next daemon.
	Leaving Code = "leaving"
)

// Error is a daemon's error response.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Refuse returns a Response that holds an Error.
func Refuse(code Code, message string) Response {
	return Response{Error: &Error{Code: code, Message: message}}
}

// Is reports whether err is an Error with the given code.
func Is(err error, code Code) bool {
	response, ok := errors.AsType[*Error](err)
	return ok && response.Code == code
}

// Conn is a control connection. Read goes on where the last frame ended.
type Conn struct {
	*net.UnixConn
	in *bufio.Reader
}

// NewConn wraps a connection.
func NewConn(conn *net.UnixConn) *Conn {
	return &Conn{UnixConn: conn, in: bufio.NewReaderSize(conn, 2048)}
}

func (c *Conn) Read(p []byte) (int, error) { return c.in.Read(p) }

// Await returns once there is something to read. It consumes nothing, so it
// can be called again after a deadline.
func (c *Conn) Await() error {
	_, err := c.in.Peek(1)
	return err
}

// Send writes one frame.
func Send[M Request | Response | HelloRequest](w io.Writer, message M) error {
	frame := bytes.NewBuffer(make([]byte, 4))
	if err := json.NewEncoder(frame).Encode(message); err != nil {
		return err
	}
	frame.Truncate(frame.Len() - 1) // the encoder's newline
	if frame.Len()-4 > MaxFrame {
		return ErrTooLarge
	}
	binary.BigEndian.PutUint32(frame.Bytes(), uint32(frame.Len()-4))
	_, err := w.Write(frame.Bytes())
	return err
}

// Receive reads one frame.
func Receive[M Request | Response | HelloResponse](r io.Reader) (message M, err error) {
	var head [4]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return message, err
	}
	size := binary.BigEndian.Uint32(head[:])
	if size > MaxFrame {
		return message, ErrTooLarge
	}
	// Memory is allocated as the bytes arrive, not for the announced size.
	body, err := io.ReadAll(io.LimitReader(r, int64(size)))
	if len(body) < int(size) {
		err = cmp.Or(err, io.ErrUnexpectedEOF)
		return message, fmt.Errorf("the frame was cut short: %w", err)
	}
	if err := json.Unmarshal(body, &message); err != nil {
		return message, fmt.Errorf("the frame is not the JSON of a message: %w", err)
	}
	return message, nil
}
