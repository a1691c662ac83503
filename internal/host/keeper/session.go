package keeper

import (
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

func init() { proc.EnableHelper() }

// programLeadsSession reports whether a program gets a session of its own, by which
// its children are found whatever their process group. macOS has no subreaper to
// find them, and a launchd job has no session. A run by hand keeps the terminal's.
func (k *keeper) programLeadsSession() bool {
	return k.cfg.Launched && (platform.MacOS || k.Backend == instance.Launchd)
}
