package relay

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t testing.TB, network string) net.Listener {
	t.Helper()
	address := "127.0.0.1:0"
	if network == "unix" {
		address = filepath.Join(testenv.ShortDir(t), "s")
	}
	l, err := net.Listen(network, address)
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func dial(t testing.TB, l net.Listener) net.Conn {
	t.Helper()
	conn, err := net.Dial(l.Addr().Network(), l.Addr().String())
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn
}

func accept(t testing.TB, l net.Listener) net.Conn {
	t.Helper()
	conn, err := l.Accept()
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// opaque hides the descriptor, which selects the copy that macOS uses.
type opaque struct{ net.Conn }

func (o opaque) CloseWrite() error {
	closeWrite(o.Conn)
	return nil
}

func pair(t testing.TB, kind string) (outer, inner net.Conn) {
	if kind == "opaque" {
		outer, inner = pair(t, "unix")
		return outer, opaque{inner}
	}
	l := listen(t, kind)
	return dial(t, l), accept(t, l)
}

// joined runs test on each kind of relay, which must then end by itself.
func joined(t *testing.T, test func(t *testing.T, client, server net.Conn)) {
	for _, kinds := range []string{"tcp-tcp", "tcp-unix", "unix-tcp", "unix-unix", "opaque-tcp"} {
		t.Run(kinds, func(t *testing.T) {
			front, back, _ := strings.Cut(kinds, "-")
			client, a := pair(t, front)
			server, b := pair(t, back)
			done := make(chan struct{})
			go func() {
				defer close(done)
				Join(a, b)
			}()
			test(t, client, server)
			select {
			case <-done:
			case <-time.After(30 * time.Second):
				t.Fatal("Join did not return")
			}
			if !errors.Is(a.Close(), net.ErrClosed) || !errors.Is(b.Close(), net.ErrClosed) {
				t.Error("Join left a connection open")
			}
		})
	}
}

func TestJoinPassesHalfClose(t *testing.T) {
	payload := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(payload)
	joined(t, func(t *testing.T, client, server net.Conn) {
		go func() {
			defer server.Close()
			request, _ := io.ReadAll(server)
			_, _ = server.Write(request)
		}()
		_, err := client.Write(payload)
		must(t, err)
		closeWrite(client)
		if got, err := io.ReadAll(client); !bytes.Equal(got, payload) {
			t.Errorf("%d bytes came back changed: %v", len(got), err)
		}
	})
}

func TestJoinEndsWhenAClientLeavesMidStream(t *testing.T) {
	joined(t, func(t *testing.T, client, server net.Conn) {
		go func() {
			_, _ = client.Read(make([]byte, 1))
			client.Close()
		}()
		var err error
		for block := make([]byte, 64<<10); err == nil; {
			_, err = server.Write(block)
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error("the server was left writing")
		}
	})
}

func TestJoinDeliversAnAnswerToARefusedRequest(t *testing.T) {
	client, a := pair(t, "unix")
	server, b := pair(t, "unix")
	_, _ = io.WriteString(client, "request")
	_, _ = io.WriteString(server, "go away")
	server.Close()
	closeWrite(client)
	Join(a, b)
	if got, err := io.ReadAll(client); string(got) != "go away" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestStdio(t *testing.T) {
	shout := func() net.Conn {
		conn, server := pair(t, "unix")
		go func() {
			defer server.Close()
			request, _ := io.ReadAll(server)
			_, _ = server.Write(bytes.ToUpper(request))
		}()
		return conn
	}
	var out strings.Builder
	if err := Stdio(t.Context(), shout(), strings.NewReader("hello"), &out); err != nil || out.String() != "HELLO" {
		t.Errorf("got %q, %v", out.String(), err)
	}
	broken := errors.New("broken")
	if err := Stdio(t.Context(), shout(), iotest.ErrReader(broken), io.Discard); !errors.Is(err, broken) {
		t.Errorf("with failing input: %v", err)
	}

	silent, keyboard := io.Pipe()
	defer keyboard.Close()
	conn, server := pair(t, "tcp")
	server.Close()
	if err := Stdio(t.Context(), conn, silent, io.Discard); err != nil {
		t.Errorf("when the peer closes first: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Stdio(ctx, shout(), silent, io.Discard); !errors.Is(err, context.Canceled) {
		t.Errorf("when cancelled: %v", err)
	}
}

// BenchmarkJoin streams through Join, and through systemd's proxy if it is there.
func BenchmarkJoin(b *testing.B) {
	for _, network := range []string{"tcp", "unix"} {
		b.Run(network+"/toolctl", func(b *testing.B) {
			client, front := pair(b, network)
			server, back := pair(b, network)
			go Join(front, back)
			stream(b, client, server)
		})
		b.Run(network+"/systemd-socket-proxyd", func(b *testing.B) {
			const proxyd = "/lib/systemd/systemd-socket-proxyd"
			testenv.Need(b, proxyd)
			front, back := listen(b, network), listen(b, network)
			socket, err := front.(interface{ File() (*os.File, error) }).File()
			must(b, err)
			defer socket.Close()
			proxy := exec.Command("sh", "-c", `LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"`, "sh", proxyd, back.Addr().String())
			proxy.ExtraFiles = []*os.File{socket}
			must(b, proxy.Start())
			defer func() { _, _ = proxy.Process.Kill(), proxy.Wait() }()
			stream(b, dial(b, front), accept(b, back))
		})
	}
}

func stream(b *testing.B, client, server net.Conn) {
	const size = 1 << 20
	go func() {
		for block := make([]byte, size); ; {
			if _, err := client.Write(block); err != nil {
				return
			}
		}
	}()
	b.SetBytes(size)
	for block := make([]byte, size); b.Loop(); {
		_, err := io.ReadFull(server, block)
		must(b, err)
	}
}
