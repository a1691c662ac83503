package files

import (
	"os"
	"os/user"
	"path/filepath"
	"strconv"
)

// Home returns the user's home directory, also under "env -i". It is empty if
// the user has none.
func Home() string {
	if home := os.Getenv("HOME"); filepath.IsAbs(home) {
		return home
	}
	if u, err := user.LookupId(strconv.Itoa(os.Geteuid())); err == nil {
		return u.HomeDir
	}
	return ""
}
