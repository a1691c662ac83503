package files

import (
	"os"
	"path/filepath"
)

// Spelling returns a directory's path as the disk spells it. A Mac's disk ignores
// case and Unicode composition, so one directory has many paths. A path that is
// missing or leads through a link is returned as it is.
func Spelling(dir string) string {
	if resolved, err := filepath.EvalSymlinks(dir); err != nil || resolved != dir {
		return dir
	}
	if spelled := spelling(dir); sameFile(spelled, dir) {
		return spelled
	}
	return dir
}

func sameFile(a, b string) bool {
	infoA, _ := os.Stat(a)
	infoB, _ := os.Stat(b)
	return os.SameFile(infoA, infoB)
}
