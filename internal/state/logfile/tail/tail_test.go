package tail

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func numbered(from, to int) string {
	var b strings.Builder
	for i := from; i < to; i++ {
		fmt.Fprintf(&b, "line %d\n", i)
	}
	return b.String()
}

func write(t *testing.T, w io.Writer, output string) {
	t.Helper()
	_, err := io.WriteString(w, output)
	must(t, err)
}

func open(t *testing.T, path string, limits toolctl.Log) *logfile.Writer {
	t.Helper()
	w, err := logfile.Open(path, limits)
	must(t, err)
	t.Cleanup(func() { w.Close() })
	return w
}

func TestShow(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	expect := func(lines int, want string) {
		t.Helper()
		var got strings.Builder
		must(t, Show(t.Context(), &got, path, lines, false))
		if got.String() != want {
			t.Errorf("%d lines: got %d bytes, %.30q; want %d, %.30q", lines, got.Len(), got.String(), len(want), want)
		}
	}
	expect(5, "")
	const total = 25_000
	w := open(t, path, toolctl.Log{MaxSize: 100_000})
	write(t, w, numbered(0, total))
	for _, lines := range []int{0, 1, 200, 20_000, total, total + 1} {
		expect(lines, numbered(max(total-lines, 0), total))
	}
	expect(-1, numbered(0, total))
	long := strings.Repeat("\x00\xff", 80_000) // spans files, and has no end
	write(t, w, long)
	expect(2, numbered(total-1, total)+long)
}

// follow starts a Show, and returns a check of what it writes next. The Show
// stalls until then, as behind a pager.
func follow(t *testing.T, path string, lines int) (expect func(string)) {
	r, w := io.Pipe()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	go func() { w.CloseWithError(Show(ctx, w, path, lines, true)) }()
	t.Cleanup(func() {
		cancel()
		if rest, err := io.ReadAll(r); len(rest) > 0 || err != nil {
			t.Errorf("it ended with %.100q, %v", rest, err)
		}
	})
	return func(want string) {
		t.Helper()
		got := make([]byte, len(want))
		if n, err := io.ReadFull(r, got); string(got) != want {
			t.Fatalf("got %.200q, %v; want %.200q", got[:n], err, want)
		}
	}
}

func TestFollowAcrossRotation(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	w := open(t, path, toolctl.Log{MaxSize: 500, Keep: 100})
	write(t, w, numbered(0, 100))
	expect := follow(t, path, 2)
	expect(numbered(98, 100))
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := 100; i < 2500; i++ {
			_, _ = io.WriteString(w, numbered(i, i+1))
		}
	}()
	expect(numbered(100, 2500))
	<-done
}

func TestFollowWithNoFilesKept(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	w := open(t, path, toolctl.Log{MaxSize: 50, Keep: -1})
	expect := follow(t, path, -1)
	for i := range 40 {
		write(t, w, numbered(i, i+1))
		expect(numbered(i, i+1))
	}
}

func TestFollowAcrossDeletionAndTruncation(t *testing.T) {
	path := filepath.Join(t.TempDir(), "not yet", "log")
	expect := follow(t, path, 10)
	w := open(t, path, toolctl.Log{})
	for i, upset := range []func() error{
		func() error { return nil },
		func() error { return os.Truncate(path, 0) },
		func() error { return os.Remove(path) },
		func() error { return errors.Join(os.RemoveAll(filepath.Dir(path)), w.Reopen()) },
		func() error { return os.Truncate(path, 0) },
	} {
		must(t, upset())
		longer := numbered(i, 2*i+1)
		write(t, w, longer)
		expect(longer)
	}
}

func TestFollowAcrossTruncationBetweenTwoReads(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	w := open(t, path, toolctl.Log{})
	write(t, w, strings.Repeat("a", 2*bufferSize))
	expect := follow(t, path, -1)
	expect("a") // it is now stalled within its write
	must(t, os.Truncate(path, 0))
	next := numbered(0, 10_000)
	write(t, w, next)
	expect(strings.Repeat("a", bufferSize-1) + next)
}

func TestFollowAcrossTrim(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	w := open(t, path, toolctl.Log{})
	write(t, w, "first\n")
	expect := follow(t, path, -1)
	expect("f") // it is now stalled within its write
	write(t, w, numbered(0, 20))
	must(t, logfile.Trim(path, toolctl.Log{MaxSize: 100}))
	write(t, w, numbered(20, 25))
	expect("irst\n" + numbered(0, 25))
}
