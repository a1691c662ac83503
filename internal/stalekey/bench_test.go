package stalekey

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

// bigProgram makes a program of the given size out of real machine code, in or
// outside a directory laid out as a store.
func bigProgram(b *testing.B, size int64, inStore bool) *project {
	self, err := os.Executable()
	must(b, err)
	code, err := os.ReadFile(self)
	must(b, err)
	root := strings.Repeat("a", hashLen) + "-app-1"
	p := newProject(b, root+"/d")
	p.write(root+"/d", "")
	f, err := os.OpenFile(p.at(root+"/d"), os.O_WRONLY, 0)
	must(b, err)
	for left := size; left > 0; left -= int64(len(code)) {
		_, err := f.Write(code[:min(left, int64(len(code)))])
		must(b, err)
	}
	must(b, f.Sync())
	must(b, f.Close())
	must(b, os.Chtimes(p.at(root), time.Unix(1, 0), time.Unix(1, 0)))
	if inStore {
		p.StoreDir = p.dir
	}
	p.settle(root)
	return p
}

func eachProgram(b *testing.B, megabytes []int64, run func(b *testing.B, p *project, size int64)) {
	for _, place := range []string{"file", "store"} {
		for _, mb := range megabytes {
			b.Run(fmt.Sprintf("%s/%dMB", place, mb), func(b *testing.B) {
				b.ReportAllocs()
				run(b, bigProgram(b, mb*1e6, place == "store"), mb*1e6)
			})
		}
	}
}

func loop(b *testing.B, p *project) {
	for b.Loop() {
		if key := Compute(b.Context(), p.Input); key.Sum == "" {
			b.Fatal(key)
		}
	}
}

func BenchmarkFirstHash(b *testing.B) {
	eachProgram(b, []int64{100, 1000}, func(b *testing.B, p *project, size int64) {
		p.Cache = ""
		b.SetBytes(size)
		loop(b, p)
	})
}

func BenchmarkWarm(b *testing.B) {
	eachProgram(b, []int64{1, 100}, func(b *testing.B, p *project, _ int64) {
		p.key()
		loop(b, p)
	})
}
