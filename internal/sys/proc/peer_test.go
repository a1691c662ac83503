package proc

import (
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestHoldsPeerFindsOnlyTheProcessThatAccepted(t *testing.T) {
	t.Parallel()
	parent, err := Identify(os.Getppid())
	if err != nil {
		t.Fatal(err)
	}
	for network, address := range map[string]string{"tcp": "127.0.0.1:0", "unix": filepath.Join(testenv.ShortDir(t), "s")} {
		listener, err := net.Listen(network, address)
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		conn, err := net.Dial(network, listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		expect := func(when string, id ID, want bool) {
			t.Helper()
			if held, err := HoldsPeer(conn, []ID{id}); held != want || err != nil {
				t.Errorf("%s, %s: %t, %v", network, when, held, err)
			}
		}
		expect("before the accept", Self(), false)
		accepted, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		expect("after the accept", Self(), true)
		expect("for another process", parent, false)
		accepted.Close()
		expect("after the close", Self(), false)
	}
}
