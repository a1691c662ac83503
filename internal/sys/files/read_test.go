package files

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestReadReturnsWhatReplaceWrote(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	for _, want := range []string{"", "12345678", "1"} {
		if err := Replace(path, []byte(want), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, owner, err := Read(path, 8); string(got) != want || owner != os.Geteuid() || err != nil {
			t.Errorf("got %q of user %d (%v), want %q", got, owner, err, want)
		}
	}
}

func TestReadRefusesWhatIsNoSmallFile(t *testing.T) {
	dir := t.TempDir()
	if err := errors.Join(os.WriteFile(dir+"/large", make([]byte, 9), 0o600), syscall.Mkfifo(dir+"/fifo", 0o600)); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]error{"large": errNotSmallFile, "fifo": errNotSmallFile, ".": errNotSmallFile, "missing": fs.ErrNotExist} {
		if _, _, err := Read(filepath.Join(dir, name), 8); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
}
