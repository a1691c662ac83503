package logfile

import (
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
)

func TestSince(t *testing.T) {
	w, path := open(t, toolctl.Log{MaxSize: 100, Keep: 9})
	expect := func(attempt string, limit int, want ...string) {
		t.Helper()
		if got := Since(path, attempt, limit); !slices.Equal(got, want) {
			t.Errorf("Since(%q, %d) = %q, want %q", attempt, limit, got, want)
		}
	}
	must(t, Mark(path, "a1"))
	write(t, w, "old and unfinished")
	must(t, Mark(path, "1"))
	expect("1", 5)
	expect("a1", 5, "old and unfinished")
	expect("never marked", 5)

	write(t, w, numbered(30)+"dos\r\n\nlast")
	expect("1", 4, "line 29", "dos", "", "last")
	expect("1", 0)
	if got := Since(path, "1", 100); len(got) != 33 || got[0] != "line 0" {
		t.Errorf("across rotation: %q", got)
	}

	write(t, w, numbered(1000)) // rotates every marker away
	expect("1", 1, "line 999")
}

func TestMarkerIsOneLine(t *testing.T) {
	if marker := Marker("a\nb"); strings.Contains(marker, "\n") {
		t.Errorf("Marker = %q", marker)
	}
}

func FuzzSince(f *testing.F) {
	f.Add("before", "one\ntwo\nthree\nfour")
	f.Add("\xff\n", strings.Repeat("é", 2000))
	f.Fuzz(func(t *testing.T, before, after string) {
		if strings.Contains(before, markerWords) {
			return
		}
		marked := Marker("x") + "\n" + after
		got := since(strings.NewReader(before+"\n"+marked), "x", 3)
		if want := since(strings.NewReader(marked), "x", 3); !slices.Equal(got, want) {
			t.Errorf("earlier output turned %q into %q", want, got)
		}
		if len(got) > 3 || slices.ContainsFunc(got, func(line string) bool { return len(line) > maxLine+3 }) {
			t.Errorf("not bounded: %q", got)
		}
	})
}
