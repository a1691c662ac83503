package files

import (
	"os"
	"path/filepath"
	"strings"
)

// spelling does the work of macOS's F_GETPATH, as far as case goes.
func spelling(dir string) string {
	parent, name := filepath.Dir(dir), filepath.Base(dir)
	if parent == dir {
		return dir
	}
	parent = spelling(parent)
	entries, _ := os.ReadDir(parent)
	for _, entry := range entries {
		if path := filepath.Join(parent, entry.Name()); strings.EqualFold(entry.Name(), name) && entry.IsDir() && sameFile(path, dir) {
			return path
		}
	}
	return filepath.Join(parent, name)
}
