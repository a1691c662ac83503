package instance

import (
	"os"
	"reflect"
	"slices"
	"testing"
)

// FuzzReadEvents checks that no damage hides the next event, or is changed by it.
func FuzzReadEvents(f *testing.F) {
	const line = `{"format":1,"time":"2026-01-02T03:04:05Z","state":"ready","pid":7}`
	for _, seed := range []string{"", line, line + "\r\n" + line + "\n", line + "\n" + line[:30], "\x00\x00\x00", "null\n{}\n[]\n", `{"state":"ready","pid":"7"}`} {
		f.Add([]byte(seed))
	}
	dir := Dir(f.TempDir())
	f.Fuzz(func(t *testing.T, stored []byte) {
		if len(stored) >= maxHistory {
			t.Skip("the next event would rotate it")
		}
		if err := os.WriteFile(dir.HistoryPath(), stored, 0o600); err != nil {
			t.Fatal(err)
		}
		before, err := readEvents(dir.HistoryPath())
		if err != nil || slices.ContainsFunc(before, func(e Event) bool { return e.State == "" }) {
			t.Fatalf("read %+v, %v", before, err)
		}
		dir.Note(Event{State: Stopping, Reason: "two\nlines"})
		after, err := readEvents(dir.HistoryPath())
		if err != nil || len(after) != len(before)+1 {
			t.Fatalf("%+v became %+v, %v", before, after, err)
		}
		if last := after[len(before)]; last.State != Stopping || last.Reason != "two\nlines" || !reflect.DeepEqual(append(before, last), after) {
			t.Errorf("%+v became %+v", before, after)
		}
	})
}
