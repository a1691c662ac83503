package doctor

import (
	"context"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
	"github.com/toolctl-dev/toolctl/units"
)

// limits reports those that the daemon's backend, or else the next start's, ignores.
func (e *examination) limits(d Daemon) {
	limits, backend := d.Spec().Limits, d.Observed.Backend
	if backend == "" {
		backend = e.nextBackend
	}
	if backend == spawn.Systemd {
		for _, warning := range systemd.Unenforced(e.managerPID, limits) {
			e.found("limits", Warning, "man systemd.resource-control", "%s: %s", d.Label, warning)
		}
	} else if backend != "" && (limits.Memory > 0 || limits.CPU > 0) {
		e.found("limits", Warning, "${EDITOR:-vi} "+text.Shell(d.Manifest()),
			"%s: the %s backend cannot enforce limits.memory or limits.cpu; only systemd can", d.Label, backend)
	}
}

// unitEnvironment reports variables that a unit sets, as in a drop-in, and its program does not get.
func (e *examination) unitEnvironment(ctx context.Context, manager *units.Manager, d Daemon) {
	if d.Observed.Backend != spawn.Systemd || d.Observed.Unit == "" {
		return
	}
	env, _ := manager.Environment(ctx, d.Observed.Unit) // the check of the units reports a failure
	passed := instance.Launch{Spec: d.Spec()}.Inherit(env.Unit).Inherited
	installed, _ := systemd.Installed(d.Spec())
	var lost []string
	for _, assignment := range env.Unit {
		name, _, _ := strings.Cut(assignment, "=")
		// home-manager's units set these two for toolctl itself.
		ours := strings.HasPrefix(name, "TOOLCTL_") || installed.Path != "" && !installed.Ours && (name == "PATH" || name == "XDG_CONFIG_HOME")
		if _, ok := passed[name]; !ok && !ours && !slices.Contains(lost, name) {
			lost = append(lost, name)
		}
	}
	if len(d.Spec().SessionEnv) == 0 {
		for _, file := range env.Files {
			lost = append(lost, "the variables in "+file)
		}
	}
	if len(lost) > 0 {
		e.found("environment", Warning, "${EDITOR:-vi} "+text.Shell(d.Manifest()),
			"the unit of %s sets %s, which the program does not get; move that to env or env_file, or list the names in session_env", d.Label, strings.Join(lost, ", "))
	}
}
