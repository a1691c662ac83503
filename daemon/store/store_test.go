package store

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func next(state []int) ([]int, error) { return []int{len(state) + 1}, nil }

func TestUpdatesTakeTurnsAcrossCheckpoints(t *testing.T) {
	dir := newDir(t)
	s := openList(t, dir, Options{CheckpointBytes: 500}, runStep)
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			for range 25 {
				var mine int
				err := s.Update(func(state []int) ([]int, error) {
					mine = len(state) + 1
					return []int{mine}, nil
				})
				if seen := len(contents(s)); err != nil || seen < mine {
					t.Errorf("after writing event %d, View shows %d (error %v)", mine, seen, err)
				}
			}
		})
	}
	wg.Wait()
	must(t, s.Close())
	expectStored(t, dir, upTo(400)...)
	if im := readImage(t, dir); im[snapshotName] == nil || strings.Contains(string(im[logName]), `"seq":1,`) {
		t.Error("no checkpoint ran by itself")
	}
}

// stall holds the next step with the given name until release is called, and
// then fails it if told to.
func stall(f *faults, step string) (reached <-chan struct{}, release func(fail bool)) {
	arrived, verdict := make(chan struct{}), make(chan bool)
	var taken atomic.Bool
	f.arm(func(_ int, name string) bool {
		if name != step || taken.Swap(true) {
			return false
		}
		close(arrived)
		return <-verdict
	})
	return arrived, func(fail bool) { verdict <- fail }
}

// queue starts an Update and returns once it has decided.
func queue(s *list, results chan<- error, decide func([]int) ([]int, error)) {
	decided := make(chan struct{})
	go func() {
		results <- s.Update(func(state []int) ([]int, error) {
			close(decided)
			return decide(state)
		})
	}()
	<-decided
	s.mu.Lock() // free again once the decision is in a batch
	defer s.mu.Unlock()
}

func TestWaitingWritesShareOneSyncAndStayUnseen(t *testing.T) {
	var f faults
	s := openList(t, newDir(t), manual, f.step)
	reached, release := stall(&f, "sync log.jsonl")
	results := make(chan error, 10)
	queue(s, results, next)
	<-reached
	for range 9 {
		queue(s, results, next)
	}
	expect(t, s)
	if len(results) > 0 {
		t.Fatal("a write returned before its fsync")
	}
	release(false)
	for range 10 {
		must(t, <-results)
	}
	expect(t, s, upTo(10)...)
	expectSteps(t, f.arm(nil), slices.Concat(appendSteps, appendSteps))
}

func TestDecisionsFailWithTheWriteTheyRestOn(t *testing.T) {
	var f faults
	dir := newDir(t)
	s := openList(t, dir, manual, f.step)
	must(t, s.Append(1))
	reached, release := stall(&f, "sync log.jsonl")
	results := make(chan error, 4)
	queue(s, results, next)
	<-reached
	queue(s, results, func([]int) ([]int, error) { return nil, errors.New("2 exists already") })
	queue(s, results, next)
	queue(s, results, func([]int) ([]int, error) { return nil, nil })
	release(true)
	for range 4 {
		expectFull(t, <-results)
	}
	expect(t, s, 1)
	must(t, s.Update(next))
	must(t, s.Close())
	expectStored(t, dir, 1, 2)
}

func TestWritesGoOnDuringACheckpoint(t *testing.T) {
	var f faults
	dir := newDir(t)
	s := openList(t, dir, manual, f.step)
	must(t, s.Append(1))
	reached, release := stall(&f, "sync snapshot.json.zst.tmp")
	done := make(chan error, 2)
	go func() { done <- s.Checkpoint() }()
	<-reached
	must(t, s.Append(2, 3))
	go func() { done <- s.Close() }()
	release(false)
	must(t, errors.Join(<-done, <-done))
	expectStored(t, dir, 1, 2, 3)
	if log := string(readImage(t, dir)[logName]); strings.Count(log, "\n") != 2 || !strings.Contains(log, `"after":1}`) {
		t.Errorf("the log should hold a header and the later write:\n%s", log)
	}
}

func TestFailedBackgroundCheckpointIsLogged(t *testing.T) {
	var f faults
	var log strings.Builder
	dir := newDir(t)
	s := openList(t, dir, Options{CheckpointBytes: 1, Logger: slog.New(slog.NewTextHandler(&log, nil))}, f.step)
	f.arm(func(_ int, name string) bool { return strings.Contains(name, snapshotName) })
	must(t, s.Append(1))
	must(t, s.Close())
	if !strings.Contains(log.String(), "no space left") {
		t.Errorf("logged %q", log.String())
	}
	expectStored(t, dir, 1)
}

func TestUpdateReturnsTheDecisionsError(t *testing.T) {
	s := openList(t, newDir(t), manual, noSync)
	no := errors.New("no")
	if err := s.Update(func([]int) ([]int, error) { return []int{1}, no }); !errors.Is(err, no) {
		t.Errorf("got %v", err)
	}
	must(t, s.Append())
	expect(t, s)
}

func panics(f func()) (did bool) {
	defer func() { did = recover() != nil }()
	f()
	return false
}

func TestAnEventThatPanicsIsNotStored(t *testing.T) {
	dir := newDir(t)
	s, err := Open(t.Context(), dir, func(s *[]int, n int) { push(s, n); _ = 1 / n }, manual)
	must(t, err)
	must(t, s.Append(1))
	if !panics(func() { _ = s.Append(7, 0) }) || !panics(func() { _ = s.Update(func([]int) ([]int, error) { panic("bug") }) }) {
		t.Fatal("a panic did not reach the writer")
	}
	must(t, s.Update(next))
	must(t, s.Close())
	expectStored(t, dir, 1, 2)
}

func TestAnImpureApplyStopsTheStore(t *testing.T) {
	dir, calls := newDir(t), 0
	s, err := Open(t.Context(), dir, func(s *[]int, n int) { calls++; push(s, n/(2-calls)) }, manual)
	must(t, err)
	if !panics(func() { _ = s.Append(1) }) || !errors.Is(s.Append(2), errApplyPanicked) || !errors.Is(s.Checkpoint(), errApplyPanicked) {
		t.Error("the store went on with half a state")
	}
	must(t, s.Close())
	expectStored(t, dir, 1)
}

func TestOneWriter(t *testing.T) {
	dir := newDir(t)
	s := openList(t, dir, manual, noSync)
	if _, err := Open(t.Context(), dir, push, manual); !errors.Is(err, ErrLocked) {
		t.Fatalf("a second Open gave %v", err)
	}
	must(t, s.Append(1))
	must(t, errors.Join(s.Close(), s.Close()))
	for _, err := range []error{s.Append(2), s.Update(next), s.Checkpoint()} {
		if !errors.Is(err, ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
	expect(t, s, 1)
	expectStored(t, dir, 1)
}

func TestWritesFailOnceTheFilesAreDeleted(t *testing.T) {
	for _, name := range []string{lockName, logName, ""} {
		dir := newDir(t)
		s := openList(t, dir, manual, noSync)
		must(t, os.RemoveAll(filepath.Join(dir, name)))
		expectError(t, s.Append(1), "deleted or replaced")
		if name != logName {
			expectError(t, s.Checkpoint(), "deleted or replaced")
		}
	}
}

func TestFilesArePrivate(t *testing.T) {
	dir := filepath.Join(newDir(t), "a", "b")
	s := openList(t, dir, manual, runStep)
	must(t, s.Checkpoint())
	for name, want := range map[string]os.FileMode{"..": 0o700, ".": 0o700, lockName: 0o600, logName: 0o600, snapshotName: 0o600} {
		info, err := os.Stat(filepath.Join(dir, name))
		must(t, err)
		if got := info.Mode().Perm(); got != want {
			t.Errorf("%s has mode %o, want %o", name, got, want)
		}
	}
	shared := newDir(t)
	must(t, os.Chmod(shared, 0o777))
	_, err := Open(t.Context(), shared, push, manual)
	expectError(t, err, "other users can write")
}

func expectError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func TestOpenChecksItsArguments(t *testing.T) {
	_, err := Open(t.Context(), "", push, manual)
	expectError(t, err, "name is empty")
	_, err = Open[int, int](t.Context(), newDir(t), nil, manual)
	expectError(t, err, "apply function is nil")
	ctx, cancel := context.WithCancel(t.Context())
	dir := build(t, 0, 3).write(t)
	if _, err := Open(ctx, dir, func(*int, int) { cancel() }, manual); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled during the replay: %v", err)
	}
	expectStored(t, dir, 1, 2, 3)
}

func tryState[S any](t *testing.T) error {
	s, err := open(t.Context(), newDir(t), func(*S, int) {}, manual, noSync)
	if err == nil {
		err = s.Close()
	}
	return err
}

func TestTypesThatJSONWouldLoseAreRefused(t *testing.T) {
	type hidden struct{ Shown, count int }
	_ = hidden{}.count
	expectError(t, tryState[struct{ Jobs map[string][]*hidden }](t), ".Jobs.count would not be stored")
	expectError(t, tryState[struct{ Err error }](t), ".Err is an interface")
	expectError(t, tryState[struct{ Done chan int }](t), "cannot store")

	type base struct{ ID int }
	type tree struct {
		base
		At       time.Time
		Extra    json.RawMessage
		Children []*tree
		Done     chan int `json:"-"`
	}
	must(t, tryState[tree](t))
}

func TestTextIsKeptOrRefused(t *testing.T) {
	type event struct {
		Args map[string][]string
		Raw  []byte
	}
	dir := newDir(t)
	keep := func(s *event, e event) { *s = e }
	s, err := Open(t.Context(), dir, keep, manual)
	must(t, err)
	expectError(t, s.Append(event{Args: map[string][]string{"": {"caf\xe9"}}}), "not UTF-8")
	expectError(t, s.Append(event{Args: map[string][]string{"\xff": nil}}), "not UTF-8")

	want := []string{"a\nb\x00", "\ufffd", `\ufffd`, "<é>\u2028", strings.Repeat("long", 1<<16)}
	args := slices.Clone(want)
	must(t, s.Append(event{Args: map[string][]string{"": args}, Raw: []byte("\xff")}))
	args[0] = "the caller's slice is its own"
	for range 2 {
		s.View(func(e event) {
			if !slices.Equal(e.Args[""], want) || string(e.Raw) != "\xff" {
				t.Errorf("got %.20q and %q", e.Args[""], e.Raw)
			}
		})
		must(t, s.Close())
		s, err = Open(t.Context(), dir, keep, manual)
		must(t, err)
	}
	must(t, s.Close())
}

type writeOnly struct{}

func (writeOnly) MarshalJSON() ([]byte, error) { return []byte("1"), nil }

func TestWhatCannotBeReadBackIsNotStored(t *testing.T) {
	s, err := Open(t.Context(), newDir(t), func(s *[]writeOnly, _ *writeOnly) { *s = append(*s, writeOnly{}) }, manual)
	must(t, err)
	defer s.Close()
	expectError(t, s.Append(&writeOnly{}), "could not be read back")
	must(t, s.Append(nil))
	expectError(t, s.Checkpoint(), "could not be read back")
}
