package lock

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func wantHolder(t *testing.T, poke func(string) (int, bool), key string, want int) {
	t.Helper()
	if pid, held := poke(key); pid != want || held != (want != 0) {
		t.Fatalf("poke = %d, %v; want pid %d", pid, held, want)
	}
}

func wantPoke(t *testing.T, a *Anchor) {
	t.Helper()
	select {
	case <-a.Poked():
	case <-time.After(time.Minute):
		t.Fatal("the holder was not poked")
	}
}

func exerciseAnchor(t *testing.T, take func(string) (*Anchor, error), poke func(string) (int, bool)) {
	key := t.TempDir()
	for range 2 {
		wantHolder(t, poke, key, 0)
		a, err := take(key)
		check(t, err)
		_, err = take(key)
		wantErr(t, err, ErrHeld)
		wantPoke(t, a)
		wantHolder(t, poke, key, os.Getpid())
		wantPoke(t, a)
		wantHolder(t, poke, key+"2", 0)
		a.Release()
		a.Release()
	}
}

func TestAnchor(t *testing.T) { exerciseAnchor(t, TakeAnchor, PokeAnchor) }

func TestFileAnchor(t *testing.T) {
	dir := testenv.ShortDir(t)
	take := func(key string) (*Anchor, error) { return takeFileAnchor(dir, key) }
	exerciseAnchor(t, take, func(key string) (int, bool) { return pokeFileAnchor(dir, key) })

	check(t, os.Chmod(dir, 0o777))
	for range 2 {
		_, err := take("inert where others can write")
		check(t, err)
	}
	if left, err := os.ReadDir(dir); len(left) > 0 || err != nil {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestAnchorOfAFrozenThenDeadHolder(t *testing.T) {
	key := t.TempDir()
	other := holder(t, "anchor", key)
	check(t, other.Process.Signal(syscall.SIGSTOP))
	// More pokes than a socket's queue holds by default.
	for range 4100 {
		wantHolder(t, PokeAnchor, key, other.Process.Pid)
	}
	_, err := TakeAnchor(key)
	wantErr(t, err, ErrHeld)

	check(t, other.Process.Kill())
	_ = other.Wait()
	a, err := TakeAnchor(key)
	check(t, err)
	defer a.Release()
	wantHolder(t, PokeAnchor, key, os.Getpid())
}
