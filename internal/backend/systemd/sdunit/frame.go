package sdunit

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/godbus/dbus/v5"
)

// frame is a D-Bus message that has not been decoded.
type frame struct {
	data   []byte
	fields []byte // of the header, within data
}

func readFrame(in *bufio.Reader) (frame, error) {
	const fixed, maxSize = 16, 1 << 27 // as D-Bus specifies them
	start, err := in.Peek(fixed)
	if err != nil {
		return frame{}, err
	}
	var order binary.ByteOrder = binary.LittleEndian
	if start[0] == 'B' {
		order = binary.BigEndian
	}
	body, fields := uint64(order.Uint32(start[4:])), uint64(order.Uint32(start[12:]))
	size := fixed + (fields+7)&^7 + body
	if size > maxSize {
		return frame{}, fmt.Errorf("a message claims to have %d bytes", size)
	}
	data := make([]byte, size)
	_, err = io.ReadFull(in, data)
	return frame{data, data[fixed : fixed+fields]}, err
}

func (f frame) isSignal() bool { return dbus.Type(f.data[1]) == dbus.TypeSignal }

// names reports whether a field of the header ends in a member's name or an
// object's path.
func (f frame) names(name string) bool { return bytes.Contains(f.fields, []byte(name+"\x00")) }

func (f frame) decode() (*dbus.Message, error) { return dbus.DecodeMessage(bytes.NewReader(f.data)) }

// changed returns what a PropertiesChanged signal carries. The zero frame has nothing.
func (f frame) changed() properties {
	msg, err := f.decode()
	if err != nil || len(msg.Body) != 3 {
		return nil
	}
	changed, _ := msg.Body[1].(map[string]dbus.Variant)
	return changed
}
