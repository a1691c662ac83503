package supervisor

import (
	"context"

	"github.com/toolctl-dev/toolctl/supervisor/spawn"
	"github.com/toolctl-dev/toolctl/units"
)

// InstallResult is the outcome of an install.
type InstallResult struct {
	// Changed are the files that were written or removed.
	Changed []string
	Result
}

// Install makes the daemon a systemd user unit or a launchd agent, and arms or
// starts it as the Spec's Autostart says. A daemon that runs is moved into the
// unit. Run again, it changes only what differs. If it fails, the earlier
// install is put back.
func (s *Supervisor) Install(ctx context.Context) (InstallResult, error) {
	changed, outcome, err := s.daemon.Install(ctx)
	result, err := s.result(ctx, outcome, err)
	return InstallResult{Changed: changed, Result: result}, err
}

// InstallChanges returns the files that Install would write or remove, and changes nothing.
func (s *Supervisor) InstallChanges(ctx context.Context) ([]string, error) {
	return s.daemon.InstallChanges(ctx)
}

// Uninstall stops an installed daemon and removes its units, and returns their
// paths. Its logs and data stay. A daemon that is not installed is left alone.
func (s *Supervisor) Uninstall(ctx context.Context) ([]string, error) {
	removed, err := s.daemon.Uninstall(ctx)
	return removed, public(err)
}

// Render returns the files that an install for the given manager would write. It
// works on any system, and needs neither the manager nor the program.
func (s *Supervisor) Render(target spawn.Backend) ([]units.File, error) {
	return s.daemon.Render(string(target))
}
