package fdstore

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pipe returns an entry whose text can be read once its writer is closed.
func pipe(t *testing.T, name string) (Entry, *os.File) {
	r, w, err := os.Pipe()
	check(t, err)
	t.Cleanup(func() { w.Close() })
	fmt.Fprint(w, name)
	return Entry{Name: name, File: r}, w
}

func TestFullStoreTakesAnEntryOnlyInPlaceOfADeadOne(t *testing.T) {
	s := Store{Limit: 1}
	defer s.Clear()
	first, peer := pipe(t, "first")
	second, _ := pipe(t, "second")
	if !s.Add(first) || s.Add(second) || second.File.Close() == nil {
		t.Fatal("the limit does not hold, or the refused descriptor is open")
	}
	peer.Close()
	testenv.Eventually(t, "there is room", func() error { // a fork may hold the peer for a moment
		if third, _ := pipe(t, "third"); !s.Add(third) {
			return fmt.Errorf("it holds %v", s.entries)
		}
		return nil
	})
}

func TestListenerIsStoredOnce(t *testing.T) {
	s := Store{Limit: 10}
	defer s.Clear()
	for want := 1; want <= 2; want++ {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		check(t, err)
		for range 3 {
			file, err := listener.File()
			check(t, err)
			s.Add(Entry{Name: "web", File: file})
		}
		if listener.Close(); len(s.entries) != want {
			t.Fatalf("%d listeners make %d entries", want, len(s.entries))
		}
	}
}

func TestStorePassesThroughAClient(t *testing.T) {
	for _, depth := range []string{"d", strings.Repeat("d", 150)} {
		dir := instance.Dir(filepath.Join(testenv.ShortDir(t), depth))
		check(t, os.Mkdir(string(dir), 0o700))
		old, next := Store{Limit: 300}, Store{Limit: 300}
		for i := range 300 {
			entry, peer := pipe(t, fmt.Sprintf("%0255d", i))
			entry.NoPoll = true
			peer.Close()
			old.Add(entry)
		}
		if check(t, old.Swap(dir)); len(old.entries) != 300 {
			t.Fatal("it has let go of its entries with no client there")
		}
		release, err := Hold(dir)
		check(t, err)
		check(t, old.Swap(dir))
		check(t, next.Swap(dir))
		release()
		for _, entry := range next.entries {
			if text, err := io.ReadAll(entry.File); string(text) != entry.Name || !entry.NoPoll {
				t.Fatalf("%+v holds %q, %v", entry, text, err)
			}
		}
		if left, _ := os.ReadDir(string(dir)); len(next.entries) != 300 || len(old.entries) != 0 || len(left) != 0 {
			t.Errorf("%d entries arrived, %d stayed, and %v is left", len(next.entries), len(old.entries), left)
		}
		next.Clear()
	}
}
