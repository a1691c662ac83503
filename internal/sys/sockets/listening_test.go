package sockets

import (
	"net"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

func TestListeningFindsTheAddressThatAnswers(t *testing.T) {
	for _, test := range []struct{ network, listen, want string }{
		{"tcp4", "127.0.0.1:0", "127.0.0.1"}, {"tcp4", "0.0.0.0:0", "127.0.0.1"}, {"tcp", ":0", "127.0.0.1"},
		{"tcp6", "[::1]:0", "::1"}, {"tcp6", "[::]:0", "::1"}, {"tcp4", "127.0.0.2:0", "127.0.0.2"},
	} {
		if platform.MacOS && test.want == "127.0.0.2" {
			continue // only loopback is tried there
		}
		l, err := net.Listen(test.network, test.listen)
		if err != nil {
			t.Logf("this machine cannot listen on %s: %v", test.listen, err)
			continue
		}
		port := l.Addr().(*net.TCPAddr).Port
		if got, ok := Listening(port); !ok || got.Addr().String() != test.want || int(got.Port()) != port {
			t.Errorf("%s %s: got %v, %v", test.network, test.listen, got, ok)
		}
		_ = l.(*net.TCPListener).SetDeadline(time.Now().Add(10 * time.Millisecond))
		if conn, err := l.Accept(); err == nil && !platform.MacOS {
			conn.Close()
			t.Errorf("%s got a connection", test.listen)
		}
		if got, ok := answering(port); test.want != "127.0.0.2" && (!ok || got.Addr().String() != test.want) {
			t.Errorf("%s %s answers at %v, %v", test.network, test.listen, got, ok)
		}
		l.Close()
	}
}
