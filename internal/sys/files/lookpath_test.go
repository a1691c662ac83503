package files

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestLookPath(t *testing.T) {
	dir := t.TempDir()
	for name, mode := range map[string]os.FileMode{"bin/tool": 0o700, "data/tool": 0o600, "data/deep/tool/x": 0o600, "local": 0o700} {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, name), nil, mode))
	}
	for link, to := range map[string]string{"bin/alias": "tool", "bin/dangling": "gone", "jump": "data/deep"} {
		must(t, os.Symlink(to, filepath.Join(dir, link)))
	}
	for _, c := range []struct{ name, path, found, failure string }{
		{"tool", dir + "/data/deep:data:bin", "/bin/tool", ""},
		{"./bin/alias", "", "/bin/alias", ""},
		{dir + "/data/../local", "", "/local", ""},
		{"jump/../../local", "", "/jump/../../local", ""},
		{"local", "bin:", "/local", ""},
		{"local", "bin", "", `write "./local"`},
		{"absent", "bin", "", "not found in PATH"},
		{"tool", "data", "", "not executable"},
		{"./bin", "", "", "is a directory"},
		{"bin/dangling", "", "", `link to "gone"`},
		{"", "bin", "", "empty"},
	} {
		got, err := LookPath(c.name, dir, c.path)
		switch {
		case c.failure == "" && (err != nil || got != dir+c.found):
			t.Errorf("%s: got %q, %v", c.name, got, err)
		case c.failure != "" && (err == nil || !strings.Contains(err.Error(), c.failure)):
			t.Errorf("%s: got %v, want an error with %q", c.name, err, c.failure)
		}
	}
	if _, err := LookPath("./absent", dir, ""); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing program gave %v", err)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
