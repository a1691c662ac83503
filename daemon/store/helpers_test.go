package store

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
)

// Most tests use a state that is simply the list of its events.
type list = Store[[]int, int]

func push(s *[]int, n int) { *s = append(*s, n) }

var (
	manual    = Options{CheckpointBytes: -1}
	accepting = Options{CheckpointBytes: -1, AcceptLoss: func(*Loss) bool { return true }}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newDir returns a private directory, whatever the umask.
func newDir(t testing.TB) string {
	dir := filepath.Join(t.TempDir(), "store")
	must(t, os.Mkdir(dir, 0o700))
	return dir
}

func openList(t testing.TB, dir string, opts Options, step stepFunc) *list {
	t.Helper()
	s, err := open(t.Context(), dir, push, opts, step)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// noSync suits the tests that open thousands of stores and cut no power.
func noSync(name string, do func() error) error {
	if name[:4] == "sync" {
		return nil
	}
	return do()
}

func contents(s *list) (got []int) {
	s.View(func(state []int) { got = slices.Clone(state) })
	return got
}

func expect(t testing.TB, s *list, want ...int) {
	t.Helper()
	if got := contents(s); !slices.Equal(got, want) {
		t.Fatalf("the state is %v, want %v", got, want)
	}
}

// expectStored opens dir, accepting no loss, and checks what it holds.
func expectStored(t testing.TB, dir string, want ...int) {
	t.Helper()
	s := openList(t, dir, manual, noSync)
	expect(t, s, want...)
	must(t, s.Close())
}

func upTo(n int) (seq []int) {
	for i := range n {
		seq = append(seq, i+1)
	}
	return seq
}

// An image is the files of a store, by name.
type image map[string][]byte

// build returns a store of the events 1 to total, one to a line, of which the
// first few are in a snapshot.
func build(t testing.TB, inSnapshot, total int) image {
	dir := newDir(t)
	s := openList(t, dir, manual, noSync)
	for _, n := range upTo(total) {
		must(t, s.Append(n))
		if n == inSnapshot {
			must(t, s.Checkpoint())
		}
	}
	must(t, s.Close())
	return readImage(t, dir)
}

func readImage(t testing.TB, dir string) image {
	names, err := fs.Glob(os.DirFS(dir), "*")
	must(t, err)
	im := image{}
	for _, name := range names {
		if name != lockName {
			im[name], err = os.ReadFile(filepath.Join(dir, name))
			must(t, err)
		}
	}
	return im
}

func (im image) write(t testing.TB) string {
	dir := newDir(t)
	for name, data := range im {
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir
}

// faults records the steps that a store takes, and fails the chosen ones.
type faults struct {
	mu    sync.Mutex
	steps []string
	fail  func(index int, name string) bool
}

func (f *faults) arm(fail func(index int, name string) bool) (steps []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	steps, f.steps, f.fail = f.steps, nil, fail
	return steps
}

func (f *faults) step(name string, do func() error) error {
	f.mu.Lock()
	index, fail := len(f.steps), f.fail
	f.steps = append(f.steps, name)
	f.mu.Unlock()
	if fail == nil || !fail(index, name) {
		return noSync(name, do)
	}
	if name[:5] == "write" {
		_ = do() // a write that fails can still leave its bytes
	}
	return syscall.ENOSPC
}
