package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// expect checks that err holds words, or with no words that it is nil.
func expect(t *testing.T, err error, words string) {
	t.Helper()
	if (err == nil) != (words == "") || err != nil && !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %q", err, words)
	}
}

func serve(t *testing.T, network, address string, handler http.HandlerFunc) net.Listener {
	t.Helper()
	l, err := net.Listen(network, address)
	must(t, err)
	server := &http.Server{Handler: handler}
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { server.Close() })
	return l
}

func servePort(t *testing.T, handler http.HandlerFunc) Target {
	return Target{Port: serve(t, "tcp", "127.0.0.1:0", handler).Addr().(*net.TCPAddr).Port}
}

func httpProbe(path string) toolctl.Probe {
	return toolctl.Probe{Kind: toolctl.ProbeHTTP, Target: path}
}

func shell(script string, args ...string) toolctl.Probe {
	return toolctl.Probe{Kind: toolctl.ProbeCommand, Command: append([]string{"sh", "-c", script}, args...)}
}

func TestHTTP(t *testing.T) {
	handler := func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/é":
		case "/hints":
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusNoContent)
		case "/moved":
			w.WriteHeader(http.StatusFound)
		case "/stream":
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		case "/drop":
			panic(http.ErrAbortHandler)
		default:
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}
	path := filepath.Join(testenv.ShortDir(t), "s")
	serve(t, "unix", path, handler)
	for _, target := range []Target{servePort(t, handler), {Fallback: toolctl.Address(path)}} {
		for path, want := range map[string]string{
			"/é": "", "/hints": "", "/moved": "", "/stream": "",
			"/drop": "closed without an answer", "/busy": "GET /busy: status 503",
		} {
			expect(t, Check(t.Context(), httpProbe(path), target), want)
		}
	}
	expect(t, Check(t.Context(), httpProbe("/"), Target{}), "no port or socket")
}

func FuzzReadStatus(f *testing.F) {
	f.Add("HTTP/1.0 200\n")
	f.Add("HTTP/1.1 100 Continue\r\nA: b\r\n\r\nHTTP/1.1 +20 x\r\n")
	f.Add("-ERR unknown command\x1b[2J\r\n")
	f.Fuzz(func(t *testing.T, response string) {
		status, err := readStatus(strings.NewReader(response))
		if err == nil && (status < 100 || !strings.Contains(response, " "+strconv.Itoa(status))) {
			t.Errorf("status %d from %q", status, response)
		}
		if err != nil && strings.ContainsAny(err.Error(), "\x1b\n") {
			t.Errorf("the error is not printable: %q", err)
		}
	})
}

func TestPortAndSocket(t *testing.T) {
	path := filepath.Join(testenv.ShortDir(t), "s")
	tcp, unix := serve(t, "tcp", "127.0.0.1:0", http.NotFound), serve(t, "unix", path, http.NotFound)
	target := Target{Port: tcp.Addr().(*net.TCPAddr).Port}
	port, socket := toolctl.Probe{Kind: toolctl.ProbePort}, toolctl.Probe{Kind: toolctl.ProbeSocket, Target: path}
	expect(t, Check(t.Context(), port, target), "")
	expect(t, Check(t.Context(), socket, target), "")
	tcp.Close()
	unix.Close()
	expect(t, Check(t.Context(), port, target), "connection refused")
	expect(t, Check(t.Context(), socket, target), "no such file")
}

func TestCommand(t *testing.T) {
	target := Target{Port: 8080, Dir: t.TempDir(), Env: []string{"A=b", "PATH=" + os.Getenv("PATH")}}
	must(t, os.WriteFile(filepath.Join(target.Dir, "here"), nil, 0o600))
	expect(t, Check(t.Context(), shell(`test -f here && test "$A $0" = "b :8080"`, ":{port}"), target), "")
	err := Check(t.Context(), shell(`seq 100000; printf 'no \033[2Jgood' >&2; exit 3`), target)
	expect(t, err, "status 3")
	if got := err.Error(); !strings.HasSuffix(got, "good") || strings.Contains(got, "\x1b") || len(got) > 1000 {
		t.Errorf("the error is not the printable end of the output: %q", got)
	}
}

func TestOutputIsQuotedHoweverLateItIsRead(t *testing.T) {
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	defer w.Close()
	_, err = w.WriteString("last words\n")
	must(t, errors.Join(err, r.SetReadDeadline(time.Unix(1, 0))))
	for _, want := range []string{"last words", ""} {
		if got := readEnd(r); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestCommandDiesWithItsGroup(t *testing.T) {
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ended := make(chan error)
	go func() {
		ended <- Check(ctx, shell(`echo stuck; sleep 600 & printf %s $! >pid; wait`), Target{Dir: dir})
	}()
	var grandchild proc.ID
	testenv.Eventually(t, "the command's child runs", func() error {
		data, _ := os.ReadFile(filepath.Join(dir, "pid"))
		pid, err := strconv.Atoi(string(data))
		if err == nil {
			grandchild, err = proc.Identify(pid)
		}
		return err
	})
	cancel()
	expect(t, <-ended, "did not finish in time: context canceled: stuck")
	if grandchild.Alive() {
		t.Error("the command's child lives on")
	}
}

func TestUntil(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var requests atomic.Int32
	target := servePort(t, func(w http.ResponseWriter, r *http.Request) {
		switch requests.Add(1) {
		case 2: // taken, and never answered
			<-r.Context().Done()
		case 4:
		case 6:
			cancel()
			<-r.Context().Done()
		default:
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	expect(t, Until(ctx, httpProbe("/"), target), "")
	expect(t, Until(ctx, httpProbe("/"), target), "status 503")
	expect(t, Check(t.Context(), toolctl.Probe{Kind: toolctl.ProbeLog}, target), "cannot be run")
}

func TestRepeat(t *testing.T) {
	answers := make(chan int, 7)
	for _, status := range []int{200, 500, 501, 200, 200, 502} {
		answers <- status
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	target := servePort(t, func(w http.ResponseWriter, r *http.Request) {
		select {
		case status := <-answers:
			w.WriteHeader(status)
			_, _ = io.WriteString(w, "body")
		default: // the end of ctx is no failure
			cancel()
			<-r.Context().Done()
		}
	})
	var got []string
	health := toolctl.Health{Probe: httpProbe("/"), Every: time.Millisecond, Timeout: time.Minute}
	Repeat(ctx, health, func(ctx context.Context) error { return Check(ctx, health.Probe, target) }, func(err error) { got = append(got, fmt.Sprint(err)) })
	if want := []string{"<nil>", "GET /: status 500", "GET /: status 501", "<nil>", "<nil>", "GET /: status 502"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRepeatReportsAHang(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	target := servePort(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	health := toolctl.Health{Probe: httpProbe("/"), Every: time.Millisecond, Timeout: 50 * time.Millisecond}
	Repeat(ctx, health, func(ctx context.Context) error { return Check(ctx, health.Probe, target) }, func(err error) {
		if cancel(); !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("reported %v", err)
		}
	})
}

func TestSlept(t *testing.T) {
	const timeout = 5 * time.Second
	if slept(timeout, timeout, timeout) || !slept(timeout, time.Hour, timeout) || !slept(time.Hour, time.Hour, timeout) {
		t.Error("a timeout and a sleep are not told apart")
	}
}
