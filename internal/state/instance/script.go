package instance

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// NoRestartStatus returns the exit status by which a process tells its backend that it
// has failed and is not to be restarted. launchd restarts on any status but 0.
func NoRestartStatus(backend string) int {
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

// Tries counts the runs of Script that ended before they took the instance lock.
func (d Dir) Tries() string { return d.file("tries") }

// FromManager names the variables that a native daemon gets from its manager.
func FromManager() []string {
	return []string{"NOTIFY_SOCKET", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", "WATCHDOG_USEC", "WATCHDOG_PID",
		"INVOCATION_ID", "XPC_SERVICE_NAME", EnvManager}
}

// scriptHead takes the format and the two exit statuses that prevent a restart. The script checks
// which manager runs it, since a launch without a manager may write it.
const scriptHead = `# Written by toolctl with each launch. Format %d.
give_up() { case $` + EnvManager + ` in ` + Launchd + `:*) exit %d ;; esac; exit %d; }
`

// scriptClean counts the run, and drops the manager's variables. It takes the
// scriptRetry, the variables to keep as a pattern and as arguments of env, and a pattern
// for the managers under which to try unsetting the rest.
//
// Unsetting them saves two execs. It takes every word of the listing that looks
// like an assignment, since unsetting too many is harmless. It is not enough if one is
// read-only, or has a name that a shell cannot write, which systemd never passes.
const scriptClean = `unset_all() {
	case $` + EnvManager + ` in %[4]s) ;; *) return 1 ;; esac
	set -f
	unset -v IFS
	for word in $(export -p); do
		case $word in *=*) word=${word%%%%=*} ;; *) continue ;; esac
		case $word in
		%[2]s | '' | [0-9]* | *[!A-Za-z0-9_]*) ;;
		*) command unset -v "$word" || return ;;
		esac
	done
}
if [ "$1" != clean ]; then
%[1]s	unset_all 2>/dev/null || exec /usr/bin/env -i %[3]s /bin/sh "$0" clean
fi
`

func scriptStart() *bytes.Buffer {
	return bytes.NewBuffer(fmt.Appendf(nil, scriptHead, Format, NoRestartStatus(Launchd), NoRestartStatus(Systemd)))
}

// script exports the values itself, since anyone can read env's arguments.
func (d Dir) script(l Launch, program Program) []byte {
	var kept []string
	names, managers := slices.Concat(FromManager(), managerVariables, l.Spec.SessionEnv), Systemd+":*"
	for _, name := range names {
		if !strings.HasSuffix(name, "*") {
			kept = append(kept, fmt.Sprintf(`${%[1]s+"%[1]s=$%[1]s"}`, name))
		}
	}
	if len(l.Spec.SessionEnv) > 0 {
		managers = "*" // their values stay out of env's arguments if they can
	}
	missing, retried := "give_up", l.WaitsForItsFiles()
	if retried {
		missing = "exit 1"
	}
	b := scriptStart()
	retry := fmt.Sprintf(scriptRetry, text.Shell(d.Tries()), l.scriptTries(), longestScriptPause(l.Spec))
	fmt.Fprintf(b, scriptClean, retry, strings.Join(names, " | "), strings.Join(kept, " "), managers)
	fmt.Fprintf(b, "echo %s\ncd %s || %s\nunset OLDPWD\numask 022\n", text.Shell(logfile.UndatedMarker(l.Attempt)), text.Shell(l.Spec.Dir), missing)
	argv, env := proc.KeepLoaderVariables(program.Argv[0], program.Argv, Environ(l.Nix, program.Env, map[string]string{EnvInstance: string(d)}))
	for _, variable := range env {
		if name, _, _ := strings.Cut(variable, "="); envfile.IsShellName(name) { // any other would end the script
			b.WriteString(l.export(variable, program))
		}
	}
	if path := text.Shell(program.Argv[0]); retried {
		fmt.Fprintf(b, "[ -x %[1]s ] || { printf 'toolctl: cannot run %%s\\n' %[1]s >&2; exit 1; }\n", path)
	}
	fmt.Fprintf(b, "exec %s\n", text.Shell(argv...))
	return b.Bytes()
}

// failingScript returns a script that prints why the launch is impossible, and exits.
func failingScript(reason error) []byte {
	b := scriptStart()
	fmt.Fprintf(b, "printf '%%s\\n' %s >&2\ngive_up\n", text.Shell("toolctl: cannot launch the daemon: "+text.Printable(reason.Error())))
	return b.Bytes()
}
