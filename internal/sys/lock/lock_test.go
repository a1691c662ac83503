package lock

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// TestMain lets the test binary play a holder, until its input ends.
func TestMain(m *testing.M) {
	role, target, _ := strings.Cut(os.Getenv("LOCK_TEST_ROLE"), " ")
	var err error
	switch role {
	case "":
		os.Exit(m.Run())
	case "backup":
		_, err = TakeBackup(target)
	case "lock":
		err = holdWithChild(target)
	}
	runtime.GC() // A lock that is no longer referenced stays held.
	fmt.Println(err)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// holdWithChild takes a lock and starts a child that outlives a kill -9.
func holdWithChild(path string) error {
	l, err := Try(path)
	if err != nil {
		return err
	}
	child := exec.Command("cat")
	child.Stdin = os.Stdin
	return errors.Join(l.Write([]byte("first")), child.Start())
}

func holder(t *testing.T, role, target string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "LOCK_TEST_ROLE="+role+" "+target)
	_, err := cmd.StdinPipe()
	check(t, err)
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("the holder said %q", line)
	}
	return cmd
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantState(t *testing.T, path string, wantHeld bool, wantNote string) {
	t.Helper()
	if held, note, err := Inspect(path); held != wantHeld || string(note) != wantNote || err != nil {
		t.Fatalf("Inspect = %v, %q, %v; want %v, %q", held, note, err, wantHeld, wantNote)
	}
}

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func lockPath(t testing.TB) string { return filepath.Join(t.TempDir(), "lock") }

func mustTry(t testing.TB, path string) *Lock {
	t.Helper()
	l, err := Try(path)
	check(t, err)
	t.Cleanup(func() { _ = l.Release() })
	return l
}

func TestLifeOfALock(t *testing.T) {
	path := lockPath(t)
	wantState(t, path, false, "")
	check(t, AwaitFree(t.Context(), path))
	_, err := os.Stat(path)
	wantErr(t, err, fs.ErrNotExist)

	l := mustTry(t, path)
	wantState(t, path, true, "")
	_, err = Try(path)
	wantErr(t, err, ErrHeld)
	for _, note := range []string{strings.Repeat("x", maxNote), "two\nlines\x00", "", "last"} {
		check(t, l.Write([]byte(note)))
		wantState(t, path, true, note)
	}
	if l.Write(make([]byte, maxNote+1)) == nil {
		t.Error("an oversized note was accepted")
	}
	wantState(t, path, true, "last")

	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			if err := l.Release(); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	wantState(t, path, false, "")
	wantErr(t, l.Write(nil), fs.ErrClosed)
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 || info.Size() != 0 || l.Intact() {
		t.Errorf("after release: file %+v, %v; intact %v", info, err, l.Intact())
	}
}

func TestDeathFreesTheLockAndHidesTheNote(t *testing.T) {
	path := lockPath(t)
	other := holder(t, "lock", path)
	check(t, other.Process.Signal(syscall.SIGSTOP))
	wantState(t, path, true, "first")
	free := make(chan error)
	go func() { free <- AwaitFree(within(t, time.Minute), path) }()
	wantErr(t, AwaitFree(within(t, 20*time.Millisecond), path), context.DeadlineExceeded)

	check(t, other.Process.Kill())
	check(t, <-free)
	wantState(t, path, false, "")
	mustTry(t, path)
	wantState(t, path, true, "")
}

func TestWaitersTakeTurns(t *testing.T) {
	path := lockPath(t)
	first := mustTry(t, path)
	ctx := within(t, time.Minute)
	var inside atomic.Int32
	var wg sync.WaitGroup
	for range 200 {
		wg.Go(func() {
			l, err := Acquire(ctx, path)
			if err != nil {
				t.Error(err)
				return
			}
			if inside.Add(1) != 1 {
				t.Error("two holders at once")
			}
			runtime.Gosched()
			inside.Add(-1)
			_ = l.Release()
		})
	}
	time.Sleep(20 * time.Millisecond) // Let a queue form.
	check(t, first.Release())
	wg.Wait()
}

func TestCancelledWaitersLeaveNothing(t *testing.T) {
	path := lockPath(t)
	l := mustTry(t, path)
	for i := range 100 {
		_, err := Acquire(within(t, time.Duration(i)*10*time.Microsecond), path)
		wantErr(t, err, context.DeadlineExceeded)
	}
	check(t, l.Release())
	mustTry(t, path)
}

func TestReplacedFile(t *testing.T) {
	path := lockPath(t)
	old := mustTry(t, path)
	got := make(chan *Lock)
	go func() {
		l, err := Acquire(within(t, time.Minute), path)
		if err != nil {
			t.Error(err)
		}
		got <- l
	}()
	time.Sleep(20 * time.Millisecond) // Let it queue for the old file.
	if !old.Intact() {
		t.Error("an untouched lock is not intact")
	}
	check(t, os.Remove(path))
	if old.Intact() {
		t.Error("a deleted lock is intact")
	}
	check(t, old.Release())
	l := <-got
	wantState(t, path, true, "")
	check(t, os.WriteFile(path+".new", nil, 0o600))
	check(t, os.Rename(path+".new", path))
	if l.Intact() {
		t.Error("a replaced lock is intact")
	}
	check(t, l.Release())
}

func TestObserversNeverBlockNorSeePartialNotes(t *testing.T) {
	path := lockPath(t)
	ctx, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	wg.Go(func() {
		for ctx.Err() == nil {
			_ = AwaitFree(ctx, path)
		}
	})
	wg.Go(func() {
		for ctx.Err() == nil {
			_, note, err := Inspect(path)
			if err != nil || len(note) > 0 && !bytes.Equal(note, bytes.Repeat(note[:1], 40*int(note[0]))) {
				t.Errorf("read a note of %d bytes that was never written, or %v", len(note), err)
				return
			}
		}
	})
	for i := range 500 {
		l := mustTry(t, path)
		for _, b := range []byte{byte(i), byte(i * 7)} {
			check(t, l.Write(bytes.Repeat([]byte{b}, 40*int(b))))
		}
		check(t, l.Release())
	}
}

func TestUnusablePaths(t *testing.T) {
	dir := t.TempDir()
	check(t, os.Symlink("target", dir+"/link"))
	check(t, syscall.Mkfifo(dir+"/fifo", 0o600))
	for name, want := range map[string]string{"link": "symbolic link", "fifo": "regular file"} {
		_, tried := Try(dir + "/" + name)
		_, _, inspected := Inspect(dir + "/" + name)
		if !strings.Contains(fmt.Sprint(tried), want) || !strings.Contains(fmt.Sprint(inspected), want) {
			t.Errorf("%s: got %v and %v, want %q", name, tried, inspected, want)
		}
	}
	_, err := Try(dir + "/absent/lock")
	wantErr(t, err, fs.ErrNotExist)
}

func FuzzNote(f *testing.F) {
	f.Add(encodeNote([]byte("note")))
	f.Add([]byte("1 -1 0\n"))
	f.Add([]byte("1 99 0\nshort"))
	f.Fuzz(func(t *testing.T, data []byte) {
		decodeNote(data)
		encoded := encodeNote(data)
		if note, ok := decodeNote(append(encoded, "left over"...)); !ok || !bytes.Equal(note, data) {
			t.Errorf("%q came back as %q, %v", data, note, ok)
		}
		if _, ok := decodeNote(encoded[:len(encoded)-1]); ok && len(data) > 0 {
			t.Errorf("%q was accepted cut short", data)
		}
	})
}

func BenchmarkInspect(b *testing.B) {
	path := lockPath(b)
	check(b, mustTry(b, path).Write([]byte("note")))
	for b.Loop() {
		_, _, _ = Inspect(path)
	}
}

func BenchmarkTryRelease(b *testing.B) {
	path := lockPath(b)
	for b.Loop() {
		l, err := Try(path)
		check(b, err)
		check(b, l.Release())
	}
}
