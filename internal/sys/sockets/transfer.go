package sockets

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
)

// A transfer is a 4-byte big-endian length, which carries the descriptors, and
// then that many bytes of JSON: one label for each descriptor.
const (
	lengthSize    = 4
	maxLabelsSize = 1 << 20
	maxTransfer   = 253 // the descriptors that Linux passes at once
)

type label struct {
	Name    string          `json:"name"`
	Address toolctl.Address `json:"address"`
	Node    node            `json:"node,omitzero"`
}

// Send gives the peer copies of the sockets. The deadlines of conn apply.
func Send(conn *net.UnixConn, set Set) error {
	if err := send(conn, set); err != nil {
		return fmt.Errorf("hand over sockets: %w", err)
	}
	return nil
}

func send(conn *net.UnixConn, set Set) error {
	if len(set) > maxTransfer {
		return fmt.Errorf("there are %d, and at most %d can be passed", len(set), maxTransfer)
	}
	labels := make([]label, len(set))
	for i, s := range set {
		labels[i] = label{s.Name, s.Address, s.node}
	}
	body, err := json.Marshal(labels)
	if err != nil {
		return err
	}
	fds, err := set.duplicate()
	if err != nil {
		return err
	}
	defer closeAll(fds)
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	frame := append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
	n, _, err := conn.WriteMsgUnix(frame, rights, nil)
	if err == nil && n < len(frame) {
		_, err = conn.Write(frame[n:])
	}
	return err
}

// Receive takes the sockets of one Send, and reads no byte beyond them. Nothing
// may have read ahead on conn, as a plain read discards descriptors.
func Receive(conn *net.UnixConn) (Set, error) {
	fds, labels, err := receive(conn)
	if err != nil {
		closeAll(fds)
		return nil, fmt.Errorf("take over sockets: %w", err)
	}
	var set Set
	for i, l := range labels {
		set = append(set, Socket{l.Name, l.Address, os.NewFile(uintptr(fds[i]), l.Name), l.Node})
	}
	return set, nil
}

func receive(conn *net.UnixConn) (fds []int, labels []label, err error) {
	length, control := make([]byte, lengthSize), make([]byte, unix.CmsgSpace(4*maxTransfer))
	n, controlLen, _, _, err := conn.ReadMsgUnix(length, control)
	if err != nil {
		return nil, nil, err
	}
	headers, _ := unix.ParseSocketControlMessage(control[:controlLen]) // the count is checked below
	for _, header := range headers {
		rights, _ := unix.ParseUnixRights(&header)
		fds = append(fds, rights...)
	}
	if _, err := io.ReadFull(conn, length[n:]); err != nil {
		return fds, nil, err
	}
	size := binary.BigEndian.Uint32(length)
	if size > maxLabelsSize {
		return fds, nil, fmt.Errorf("the peer announced %d bytes, and the limit is %d", size, maxLabelsSize)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(conn, body); err != nil {
		return fds, nil, err
	}
	if err := json.Unmarshal(body, &labels); err != nil {
		return fds, nil, err
	}
	if len(labels) != len(fds) {
		return fds, nil, fmt.Errorf("%d of %d descriptors arrived", len(fds), len(labels))
	}
	for _, fd := range fds {
		if !listens(fd) {
			return fds, nil, errors.New("a descriptor is not a listening socket")
		}
	}
	return fds, labels, nil
}
