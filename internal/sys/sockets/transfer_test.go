package sockets

import (
	"io"
	"testing"

	"golang.org/x/sys/unix"
)

// A client takes the sockets of daemons that an earlier version has started, so
// these bytes are never written again.
const v1Transfer = "\x00\x00\x00\x70" +
	`[{"name":"tcp","address":"127.0.0.1:8080"},{"name":"unix","address":"/a/s","node":{"device":2049,"inode":1234}}]`

func TestVersion1TransferIsSent(t *testing.T) {
	set := bindKinds(t)
	from, to := unixPair(t)
	must(t, Send(from, Set{{"tcp", "127.0.0.1:8080", set[0].File, node{}}, {"unix", "/a/s", set[1].File, node{2049, 1234}}}))
	must(t, Send(from, nil))
	must(t, from.CloseWrite())

	length, control := make([]byte, 4), make([]byte, 256)
	_, size, _, _, err := to.ReadMsgUnix(length, control)
	must(t, err)
	headers, err := unix.ParseSocketControlMessage(control[:size])
	if len(headers) != 1 {
		t.Fatalf("the length carries %v, %v", headers, err)
	}
	fds, err := unix.ParseUnixRights(&headers[0])
	defer closeAll(fds)
	if len(fds) != len(set) {
		t.Fatalf("the length carries the descriptors %v, %v", fds, err)
	}
	for i, fd := range fds {
		wantListening(t, fd, set[i])
	}
	rest, err := io.ReadAll(to)
	if got, want := string(length)+string(rest), v1Transfer+"\x00\x00\x00\x02[]"; got != want {
		t.Errorf("sent %q, %v\nwant %q", got, err, want)
	}
}

func TestVersion1TransferIsReceived(t *testing.T) {
	set := bindKinds(t)
	fds, err := set.duplicate()
	must(t, err)
	defer closeAll(fds)
	from, to := unixPair(t)
	_, _, err = from.WriteMsgUnix([]byte(v1Transfer), unix.UnixRights(fds...), nil)
	must(t, err)
	must(t, from.CloseWrite())
	got, err := Receive(to)
	must(t, err)
	defer got.Close()
	if len(got) != 2 || got[0] != (Socket{"tcp", "127.0.0.1:8080", got[0].File, node{}}) || got[1] != (Socket{"unix", "/a/s", got[1].File, node{2049, 1234}}) {
		t.Fatalf("got %+v", got)
	}
	for i, s := range got {
		wantListening(t, int(s.File.Fd()), set[i])
	}
}

func wantListening(t *testing.T, fd int, as Socket) {
	t.Helper()
	copied, err := unix.Dup(fd)
	must(t, err)
	s, err := FromFD(as.Name, copied)
	must(t, err)
	defer s.File.Close()
	if s.Address.String() != as.Address.String() {
		t.Errorf("the descriptor of %s listens at %s, want %s", as.Name, s.Address, as.Address)
	}
}
