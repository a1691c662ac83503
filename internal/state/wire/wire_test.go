package wire

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"
)

func frame(body string) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
}

func TestFrameIsItsLengthAndThenJSON(t *testing.T) {
	var sent bytes.Buffer
	if err := Send(&sent, Request{Op: OpPing}); err != nil || sent.String() != "\x00\x00\x00\x0d"+`{"op":"ping"}` {
		t.Fatalf("%q, %v", sent.String(), err)
	}
	sent.WriteString("the application's bytes")
	if got, err := Receive[Request](&sent); err != nil || got.Op != OpPing || sent.String() != "the application's bytes" {
		t.Fatalf("%+v, %v, leaving %q", got, err, sent.String())
	}
}

func TestOversizedFrameIsRefusedBeforeItsBody(t *testing.T) {
	if _, err := Receive[Request](bytes.NewReader(binary.BigEndian.AppendUint32(nil, MaxFrame+1))); !errors.Is(err, ErrTooLarge) {
		t.Errorf("receive: %v", err)
	}
	var sent bytes.Buffer
	if err := Send(&sent, Request{Body: json.RawMessage(`"` + strings.Repeat("x", MaxFrame) + `"`)}); !errors.Is(err, ErrTooLarge) || sent.Len() > 0 {
		t.Errorf("send: %v, after %d bytes", err, sent.Len())
	}
}

func TestMalformedFramesAreErrors(t *testing.T) {
	for name, data := range map[string][]byte{
		"empty":          frame(""),
		"not JSON":       frame("hello"),
		"cut short":      frame(`{"op":"ping"}`)[:9],
		"absurdly deep":  frame(`{"body":` + strings.Repeat("[", 1<<20) + strings.Repeat("]", 1<<20) + `}`),
		"the wrong type": frame(`{"op":7}`),
	} {
		if got, err := Receive[Request](bytes.NewReader(data)); err == nil {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(frame(`{"op":"hello","hello":{"protocol":1},"later":true}`))
	f.Add(frame(`{"status":{"state":"ready"},"error":{"code":"busy"}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = Receive[Response](bytes.NewReader(data))
		req, err := Receive[Request](bytes.NewReader(data))
		if err != nil {
			return
		}
		if err := Send(io.Discard, req); err != nil && !errors.Is(err, ErrTooLarge) {
			t.Fatalf("what was received cannot be sent: %v", err)
		}
	})
}
