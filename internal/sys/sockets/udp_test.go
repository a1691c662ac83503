package sockets

import (
	"errors"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
)

// boundUDP returns a socket with one datagram waiting, and the client that sent it.
func boundUDP(t *testing.T) (Socket, net.Conn) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(err)
	defer conn.Close()
	file, err := conn.File()
	check(err)
	defer file.Close()
	fd, err := duplicate(file)
	check(err)
	s, err := FromFD("u", fd)
	check(err)
	t.Cleanup(Set{s}.Close)
	if want := toolctl.Address("udp://" + conn.LocalAddr().String()); s.Address != want {
		t.Fatalf("its address is %s, not %s", s.Address.Canonical(), want.Canonical())
	}
	client, err := Dial(t.Context(), s.Address)
	check(err)
	t.Cleanup(func() { client.Close() })
	_, err = client.Write([]byte("hello"))
	check(err)
	check(Set{s}.Await(t.Context()))
	return s, client
}

func TestUDPPortIsNotShared(t *testing.T) {
	s, _ := boundUDP(t)
	if _, err := Bind("again", s.Address); !errors.Is(err, syscall.EADDRINUSE) || !InUse(t.Context(), s.Address) {
		t.Errorf("got %v", err)
	}
}

func TestRejectDropsDatagrams(t *testing.T) {
	s, _ := boundUDP(t)
	if (Set{s}).Reject(); (Set{s}).Pending() {
		t.Error("a datagram still waits")
	}
}

func TestPacketConnLeavesWhatItMayNotRead(t *testing.T) {
	s, client := boundUDP(t)
	open, admitted := false, 0
	conn, err := ListenPacket(s, func() (func(), bool) { return func() { admitted++ }, open })
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	buffer := make([]byte, 16)
	_ = conn.SetReadDeadline(time.Now().Add(10 * time.Millisecond))
	if _, _, err := conn.ReadFrom(buffer); !errors.Is(err, os.ErrDeadlineExceeded) || !(Set{s}).Pending() {
		t.Fatalf("while nothing is admitted: %v", err)
	}
	open = true
	_ = conn.SetReadDeadline(time.Time{})
	n, from, err := conn.ReadFrom(buffer)
	if err != nil || string(buffer[:n]) != "hello" || from.String() != client.LocalAddr().String() || admitted != 1 {
		t.Fatalf("got %q from %v, %v", buffer[:n], from, err)
	}
	conn.StopReading()
	if _, _, err := conn.ReadFrom(buffer); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after StopReading: %v", err)
	}
	if _, err := conn.WriteTo([]byte("bye"), from); err != nil {
		t.Errorf("a late reply: %v", err)
	}
}
