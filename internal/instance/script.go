package instance

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/logfile"
	"github.com/toolctl-dev/toolctl/internal/text"
)

// GiveUp returns the exit status by which a process tells its backend that it
// has failed and is not to be restarted. launchd restarts on any status but 0.
func GiveUp(backend string) int {
	switch backend {
	case Systemd:
		return 69
	case Launchd:
		return 0
	}
	return 1
}

// Script is what a manager runs for a native daemon. It keeps the command and
// the environment out of the unit, which others can read and nobody can change.
func (d Dir) Script() string { return d.file("launch.sh") }

// Tries counts the runs of Script that never got as far as taking the gate.
func (d Dir) Tries() string { return d.file("tries") }

// FromManager names the variables that a native daemon gets from its manager.
func FromManager() []string {
	return []string{"NOTIFY_SOCKET", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", "WATCHDOG_USEC", "WATCHDOG_PID",
		"INVOCATION_ID", "XPC_SERVICE_NAME", EnvManager}
}

func (d Dir) script(l Launch) ([]byte, error) {
	program, err := l.Resolve(l.Port)
	if err != nil {
		return nil, err
	}
	var keep strings.Builder
	for _, name := range FromManager() {
		fmt.Fprintf(&keep, `${%[1]s+"%[1]s=$%[1]s"} `, name)
	}
	var b bytes.Buffer
	// Values are exported in a second shell, since anyone can read env's arguments.
	fmt.Fprintf(&b, `# Written by toolctl at each start. Format %d.
[ "$1" = clean ] || exec /usr/bin/env -i %s/bin/sh "$0" clean
set -- %s 0
[ ! -s "$1" ] || { read -r tries <"$1"; set -- "$1" "$tries"; /bin/sleep 1 2>/dev/null || sleep 1; }
[ "$2" -lt 3 ] || { : >"$1"; exit %[4]d; }
echo $(($2 + 1)) >"$1"
echo %[5]s
cd %[6]s || exit %[4]d
unset OLDPWD
umask 022
`, Format, &keep, text.Shell(d.Tries()), GiveUp(l.Backend), text.Shell(logfile.UndatedMarker(l.Attempt)), text.Shell(l.Spec.Dir))
	for _, variable := range Environ(l.Nix, program.Env, map[string]string{EnvInstance: string(d)}) {
		fmt.Fprintf(&b, "export %s\n", text.Shell(variable))
	}
	fmt.Fprintf(&b, "exec %s\n", text.Shell(program.Argv...))
	return b.Bytes(), nil
}
