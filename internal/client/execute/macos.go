package execute

import (
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/shell"
)

// warnOfLoaderVariables points out a DYLD_ variable that macOS keeps from the program.
func (d *Daemon) warnOfLoaderVariables(program instance.Program) {
	if !platform.MacOS {
		return
	}
	path := program.Argv[0]
	if script, ok := shell.String(d.spec.Command); ok && path == "/bin/sh" { // which is given them
		path, _ = files.LookPath(shell.Exec(script).Program, d.spec.Dir, program.Env["PATH"])
	}
	if variable, culprit := proc.LosesLoaderVariables(path, instance.Environ(program.Env)); variable != "" {
		d.opts.Logger.Warn(fmt.Sprintf("%s runs %s, and macOS removes %s from its own programs; name an interpreter outside /bin and /usr/bin in command, or set the variable in the script",
			d.spec.Name, culprit, variable))
	}
}
