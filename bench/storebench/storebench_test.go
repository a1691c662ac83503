package storebench

import (
	"os"
	"testing"
)

func TestEveryRowIsMeasured(t *testing.T) {
	dir := t.TempDir()
	rows, err := run(dir, sizes{rounds: 1, writers: 4, perWriter: 2, lone: 3, jobs: 1000, events: 10_000})
	if err != nil || len(rows) != 5 {
		t.Fatalf("got %d rows: %v", len(rows), err)
	}
	for _, r := range rows {
		if !(r.Ours > 0 && r.Theirs > 0) {
			t.Errorf("%+v", r)
		}
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v (%v)", left, err)
	}
}

// BenchmarkRun prints the rows at full size.
func BenchmarkRun(b *testing.B) {
	for b.Loop() {
		rows, err := Run(b.TempDir())
		if err != nil {
			b.Fatal(err)
		}
		for _, r := range rows {
			b.Logf("%s: %.2f %s; %s: %.2f", r.Work, r.Ours, r.Unit, r.Peer, r.Theirs)
		}
	}
}
