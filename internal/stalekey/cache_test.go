package stalekey

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// settle waits until a file is old enough to be cached.
func (p *project) settle(name string) {
	testenv.Eventually(p.t, "the file settles", func() error {
		if st, _ := stamp.Of(p.at(name)); !st.Settled(time.Now()) {
			return errChanging
		}
		return nil
	})
}

func (p *project) cacheEntries() []string {
	entries, err := filepath.Glob(filepath.Join(p.Cache, "*"))
	must(p.t, err)
	return entries
}

// readsNothing checks that the cache alone answers: a hasher that reads any
// file's contents has allocated its buffer.
func readsNothing(t *testing.T, in Input) {
	t.Helper()
	h := newHasher(t.Context(), StoreDir(), in.Cache)
	found := programs{hasher: h, dir: in.Spec.Dir, path: in.Path, entry: in.Spec.Key.Entry}
	found.command("program", in.Spec.Command, 0)
	h.watch(in.Spec.Watch)
	if !allKnown(found.parts) || h.buf != nil || h.cache.wrote {
		t.Errorf("a warm key read (%t) or wrote (%t): %v", h.buf != nil, h.cache.wrote, found.parts)
	}
}

func TestWarmKeyReadsNoContents(t *testing.T) {
	p := watching(t, "conf")
	p.write("bin/d", "#!./interpreter\n")
	p.write("interpreter", "")
	p.write("conf/a", "1")
	p.settle("conf/a")
	cold := p.key()
	readsNothing(t, p.Input)
	expect(t, Compare(cold, p.key()), Fresh)
}

func TestWriteWithinOneClockTickIsSeen(t *testing.T) {
	now := time.Unix(1000, 500)
	for age, want := range map[time.Duration]bool{
		-time.Hour: false, 0: false, 10 * time.Millisecond: false, time.Second: true,
		time.Second + 500: false, 3*time.Second + 500: true, // a clock of whole seconds
	} {
		if got := (stamp.Stamp{Ctime: now.Add(-age).UnixNano()}).Settled(now); got != want {
			t.Errorf("at the age of %v: settled is %t", age, got)
		}
	}
	p := watching(t, "a")
	for i := range 50 {
		running := p.key()
		p.write([]string{"bin/d", "a"}[i%2], fmt.Sprintf("%02d", i))
		if got := Compare(running, p.key()); got.State != Stale {
			t.Fatalf("write %d: %v", i, got)
		}
	}
}

func TestDamagedCacheIsOnlyAMiss(t *testing.T) {
	p := watching(t, "a")
	p.write("a", "1")
	p.settle("a")
	sums := p.key().of(KindProgram)[0].Sum
	for _, damage := range []func([]byte) []byte{
		func([]byte) []byte { return nil },
		func(b []byte) []byte { return b[:len(b)/2] },
		func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(sums), []byte(sumOf("wrong"))) },
	} {
		p.after(func() {
			entries := p.cacheEntries()
			if len(entries) != 2 {
				t.Fatalf("the cache holds %q", entries)
			}
			for _, entry := range entries {
				data, err := os.ReadFile(entry)
				must(t, err)
				must(t, os.WriteFile(entry, damage(data), 0o600))
			}
		}, Fresh)
		readsNothing(t, p.Input)
	}
	p.after(func() { p.Cache = p.at("a") }, Fresh)
	p.after(func() { p.Cache = "" }, Fresh)
}

func TestCacheIsBounded(t *testing.T) {
	p := watching(t)
	must(t, os.Mkdir(p.Cache, 0o700))
	old := filepath.Join(p.Cache, "old"+cacheSuffix)
	must(t, os.WriteFile(old, nil, 0o600))
	must(t, os.Chtimes(old, time.Unix(1, 0), time.Unix(1, 0)))
	for i := range maxCacheEntries + 10 {
		must(t, os.Link(old, filepath.Join(p.Cache, fmt.Sprint(i, cacheSuffix))))
	}
	p.settle("bin/d")
	p.key()
	if n := len(p.cacheEntries()); n != maxCacheEntries {
		t.Errorf("the cache has %d entries", n)
	}
	readsNothing(t, p.Input)
}

func TestCacheIsShared(t *testing.T) {
	p := watching(t, "bin")
	p.settle("bin/d")
	want := Compute(t.Context(), Input{Spec: p.Spec, Path: p.Path})
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() { expect(t, Compare(want, Compute(t.Context(), p.Input)), Fresh) })
	}
	wg.Wait()
}
