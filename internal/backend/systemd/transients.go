package systemd

import (
	"os"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/units"
)

// MayHaveOrphans reports whether a daemon has a transient unit besides the known one, from
// the files that the user manager keeps for them. It works while the manager does not answer.
func MayHaveOrphans(spec toolctl.Spec, _, known string) bool {
	runtimeDir := os.Getenv("XDG_RUNTIME_DIR")
	if runtimeDir == "" {
		runtimeDir = "/run/user/" + strconv.Itoa(os.Geteuid())
	}
	dir, err := os.Open(runtimeDir + "/systemd/transient")
	if err != nil {
		return false
	}
	defer dir.Close()
	all, _ := dir.Readdirnames(0)
	prefix := strings.TrimSuffix(units.Name(spec), ".service") + "-"
	for _, name := range all {
		// With a further dash, it is another daemon whose name starts with this one's.
		if rest, ok := strings.CutPrefix(name, prefix); ok && strings.HasSuffix(rest, ".service") && !strings.Contains(rest, "-") && name != known {
			return true
		}
	}
	return false
}
