// Package registry lists the backends, and picks one for a process.
package registry

import (
	"context"
	"runtime"
	"slices"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/detached"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/units"
)

// Backend is one row of the table. Only Connect and SessionEnv ask a service manager; the
// other functions read files, and are nil where they do not apply.
type Backend struct {
	Name string
	backend.Capabilities
	Connect func(context.Context) (backend.Manager, error)
	// ConnectUsual reaches the manager of a unit that is known to exist, for a
	// caller whose environment leads elsewhere.
	ConnectUsual func(context.Context) (backend.Manager, error)
	// Installed finds a daemon's installed unit.
	Installed func(toolctl.Spec) (backend.Installation, bool)
	// Render returns the files that an install writes.
	Render func(backend.Job) ([]units.File, error)
	// Required returns the part of such a file that cannot change without a restart.
	Required func(content []byte) []byte
	// SessionEnv returns the manager's current values of variables, for a unit's own process.
	SessionEnv func(ctx context.Context, unit string, names []string) []string
	// MayHaveOrphans tells, without the manager, whether an instance may have a
	// transient unit besides the known one.
	MayHaveOrphans func(spec toolctl.Spec, dir, known string) bool
	// SystemTimer returns the file that holds a task's timer if it is installed for the whole machine.
	SystemTimer func(toolctl.Spec) string
	// Defined reports whether a transient unit still has the file that a restart needs.
	Defined func(dir, unit string) bool
}

// All is the table of backends.
var All = []Backend{
	{Name: instance.Detached, Capabilities: backend.Capabilities{TimeZones: true}, Connect: detached.Connect},
	{
		Name: instance.Systemd, Capabilities: backend.Capabilities{Units: true, Limits: true, TimeZones: true, Journal: true},
		Connect: systemd.Connect, ConnectUsual: systemd.ConnectUsual,
		Installed: systemd.Installed, Render: systemd.Files, MayHaveOrphans: systemd.MayHaveOrphans,
		Required: systemd.Required, SessionEnv: systemd.SessionEnv, SystemTimer: systemd.SystemTimer,
	},
	{
		Name: instance.Launchd, Capabilities: backend.Capabilities{Units: true, LoadsAtStart: true, RestartsInTwoSteps: true, FixedStopTimeout: true},
		Connect: launchd.Connect, Installed: launchd.Installed, Defined: launchd.Defined, SessionEnv: launchd.SessionEnv, SystemTimer: launchd.SystemTimer,
		MayHaveOrphans: launchd.MayHaveOrphans,
		Render: func(job backend.Job) ([]units.File, error) {
			name, content, err := launchd.File(job)
			return []units.File{{Name: name, Content: content}}, err
		},
	},
}

// Get returns the backend of that name. An unknown name, as from a damaged
// record, gives the one that has no capabilities.
func Get(name string) Backend {
	return All[max(0, slices.IndexFunc(All, func(b Backend) bool { return b.Name == name }))]
}

// Native returns the name of this system's service manager.
func Native() string {
	if runtime.GOOS == "darwin" {
		return instance.Launchd
	}
	return instance.Systemd
}

// InService reports whether a detached child would end with the caller's service.
func InService() bool { return systemd.InService() }

// InUnit reports whether the caller would end with the unit.
func InUnit(unit string) bool { return systemd.InUnit(unit) }
