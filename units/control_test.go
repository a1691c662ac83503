package units

import (
	"net"
	"testing"
)

func TestAwaitClosedOutlastsACopyOfTheSocket(t *testing.T) {
	copied, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	closing := make(chan struct{})
	go func() {
		defer copied.Close()
		defer close(closing)
		for range 2 { // so it has to look more than once
			if conn, err := copied.Accept(); err == nil {
				conn.Close()
			}
		}
	}()
	awaitClosed(t.Context(), []Socket{{Address: "/no/such.sock"}, {Address: copied.Addr().String()}})
	select {
	case <-closing:
	default:
		t.Error("it returned while the socket still listened")
	}
}
