package doctor

import (
	"path/filepath"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// maxSocketPath is the shorter of macOS's and Linux's limits.
const maxSocketPath = 103

func (e *examination) daemon(d Daemon) {
	spec, dir := d.Spec(), instance.Dir(d.Dir())
	if d.Err != nil {
		e.found("state", Problem, d.Command("status"), "the status of %s cannot be read: %v", d.Label, d.Err)
		return
	}
	if spec.Project != "" && !exists(spec.Project) {
		e.found("orphans", Warning, "toolctl prune", "the project of %s has been deleted", d.Label)
		return
	}
	e.sockets(d, dir)
	if claim, open := dir.Claim(); open && claim.Retained && claim.Process.Alive() {
		pid := strconv.Itoa(claim.Process.PID)
		e.found("claims", Problem, "ps -o pid,stat,wchan,command -p "+pid,
			"%s cannot start while process %s, which was killed, has not exited; end what it hangs on, such as a network file system", d.Label, pid)
		return
	}
	e.program(d, dir)
	if d.Observed.Schedule != "" {
		e.schedule(d)
		return
	}
	switch d.Observed.State {
	case supervisor.Failed:
		e.found("state", Problem, d.Command("logs")+"; "+d.Command("start"), "%s has failed: %s", d.Label, d.Observed.Reason)
	case supervisor.Unresponsive, supervisor.Incompatible:
		e.found("state", Problem, d.Command("restart"), "%s is %s: %s", d.Label, d.Observed.State, d.Observed.Reason)
	case supervisor.Degraded:
		e.found("state", Warning, d.Command("restart"), "%s is degraded: %s", d.Label, d.Observed.Reason)
	}
	if d.Observed.Stale == supervisor.Stale {
		e.found("stale", Warning, d.Command("restart"), "%s is stale: %s", d.Label, strings.Join(d.Observed.StaleReasons, "; "))
	}
}

// program checks that the next launch would find what it runs.
func (e *examination) program(d Daemon, dir instance.Dir) {
	launch, _ := dir.Launch()
	err := d.Check()
	switch {
	case d.Observed.Installed && launch.Keeper != "" && !exists(launch.Keeper):
		e.found("programs", Problem, d.Command("install"), "the unit of %s runs %s, which has vanished", d.Label, launch.Keeper)
	case err == nil:
	case d.Observed.Installed:
		e.found("programs", Problem, d.Command("uninstall"), "%s is installed and cannot launch: %v", d.Label, err)
	case d.Manifest() != "":
		e.found("programs", Warning, "${EDITOR:-vi} "+text.Shell(d.Manifest()), "%s cannot launch: %v", d.Label, err)
	default:
		e.found("programs", Warning, d.Command("stop")+" && toolctl prune", "%s cannot launch: %v", d.Label, err)
	}
}

func (e *examination) sockets(d Daemon, dir instance.Dir) {
	spec := d.Spec()
	for _, name := range spec.SocketNames() {
		if address := spec.Sockets[name]; address.Network() == "unix" && len(address) > maxSocketPath {
			e.found("sockets", Warning, "${EDITOR:-vi} "+text.Shell(d.Manifest()),
				"the path of %s's socket %s has %d bytes, and not every client can use more than %d", d.Label, name, len(address), maxSocketPath)
		}
	}
	if control := dir.Record().Control; d.Observed.PID != 0 && control != "" && filepath.Dir(control) != string(dir) {
		e.found("sockets", Warning, "export "+instance.EnvStateDir+"=~/.state",
			"the state directory of %s is too long a path for a socket, so its socket is in %s, which the system may clean; stop it before you move the directory", d.Label, filepath.Dir(control))
	}
}
