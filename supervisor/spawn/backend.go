// Package spawn starts processes that outlive their caller, and the caller's
// service too.
//
// It promises that:
//
//   - A worker with a name runs once, however often it is started, and even if
//     its caller is killed halfway.
//   - Its arguments arrive byte for byte. Neither they nor its environment
//     appear in a unit or a plist.
//   - A [Worker] never mistakes a later owner of its pid for it.
//
// A child that calls setsid still dies when systemd stops the unit that its
// parent belongs to. So when INVOCATION_ID or the cgroup shows a service, and
// whenever a user manager is at hand, a process gets a transient unit of its
// own. On macOS it gets a launchd job, and anywhere else its own session.
package spawn

import (
	"context"

	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Backend is what runs a process. The zero Backend selects $TOOLCTL_BACKEND, or
// else the one that keeps the process alive the longest.
type Backend string

// The backends.
const (
	Detached Backend = instance.Detached // its own session
	Systemd  Backend = instance.Systemd  // a unit of the user manager
	Launchd  Backend = instance.Launchd  // a job in the user's domain
)

// Choice is a backend and the reason for it.
type Choice struct {
	Backend Backend
	Why     string
	// Warning is set if the process would not outlive the caller's service.
	Warning string
}

// Choose returns the backend that would run a process that needs the given
// paths. It fails if a backend is asked for and is not available.
func Choose(ctx context.Context, wanted Backend, paths ...string) (Choice, error) {
	var backends registry.Connections
	defer backends.Close()
	choice, err := backends.Choose(ctx, string(wanted), paths...)
	return Choice{Backend: Backend(choice.Name), Why: choice.Why, Warning: choice.Warning}, err
}
