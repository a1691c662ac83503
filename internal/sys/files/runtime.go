package files

import (
	"os"
	"strconv"
)

// RuntimeDir returns the user's XDG runtime directory, or "" if there is none.
func RuntimeDir() string {
	// After su, the variable may still name the other user's directory.
	for _, dir := range []string{os.Getenv("XDG_RUNTIME_DIR"), "/run/user/" + strconv.Itoa(os.Geteuid())} {
		if CheckPrivate(dir) == nil {
			return dir
		}
	}
	return ""
}
