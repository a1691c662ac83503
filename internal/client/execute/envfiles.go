package execute

import (
	"fmt"
	"maps"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// warnOfEnvFiles points out values that may not arrive as their author meant.
func (d *Daemon) warnOfEnvFiles(program instance.Program) {
	for _, warning := range program.Warnings {
		d.opts.Logger.Warn(warning)
	}
	if program.Argv[0] != "/bin/sh" && !d.spec.Native {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(program.Env)) {
		switch {
		case envfile.IsShellName(name):
		case d.spec.Native:
			d.opts.Logger.Warn(fmt.Sprintf("under a service manager, the native daemon %s does not get the variable %s; rename it with letters, digits and _", d.spec.Name, name))
		default:
			d.opts.Logger.Warn(fmt.Sprintf("/bin/sh may drop the variable %s, because of its name; write the command of %s as an array", name, d.spec.Name))
		}
	}
}
