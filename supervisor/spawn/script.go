package spawn

import (
	"bytes"
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// recorderArg has the script run itself once more, and record the exit status.
const recorderArg = "record"

// scriptHead takes the scratch directory, the record, the status file and the id.
//
// The command is not run with "&", which would have it ignore SIGINT. A pipe is
// first opened for both reading and writing, which cannot block if the caller
// has died. The status overwrites blanks, so it needs no room on a full disk.
const scriptHead = `# Starts one worker, and is deleted when it has.
scratch=%s record=%s status=%s id=%s
registered() {
	read -r line <"$record" && case $line in *"\"id\":\"$id\""*) ;; *) false ;; esac
}
if [ "$1" = ` + recorderArg + ` ]; then
	trap : HUP INT QUIT TERM USR1 USR2 ALRM PIPE
	/bin/sh "$0"
	code=$?
	registered && echo "$id $code" 1<>"$status"
	exit 0
fi
exec 3<>"$scratch/` + reportName + `" 5<>"$scratch/` + startPipeName + `" 4<"$scratch/` + startPipeName + `" 5>&-
echo $$ $PPID >&3
read -r line <&4
exec 4<&-
registered
code=$?
command -p rm -rf "$scratch"
[ $code = 0 ] || exit 0
umask 022
`

// script keeps the command and its environment out of units, plists and
// command lines, which other users can read.
func (a *attempt) script(l launch) []byte {
	var b bytes.Buffer
	fmt.Fprintf(&b, scriptHead, text.Shell(a.scratch), text.Shell(a.record), text.Shell(a.worker.file(statusSuffix)), a.worker.id)
	fmt.Fprintf(&b, "exec >>%s 2>&1\ncd %s || exit 126\nunset OLDPWD\nexport PWD\nPATH=%s\n", text.Shell(l.Output), text.Shell(l.Dir), text.Shell(l.path))
	// With "command", a variable that the shell holds read-only is not fatal.
	fmt.Fprintf(&b, "command export %s\n", text.Shell(a.marker()))
	for _, variable := range l.Env {
		fmt.Fprintf(&b, "command export %s 2>/dev/null\n", text.Shell(variable))
	}
	// A shell sets a redirected descriptor aside as close-on-exec, so the report ends at
	// the exec. bash 3.2, which is /bin/sh on macOS, does so only for 0 to 2.
	fmt.Fprintf(&b, "exec <&3 3>&-\n{ exec %s; } </dev/null\n", text.Shell(l.Argv...))
	return b.Bytes()
}

func (a *attempt) marker() string { return instance.EnvSpawn + "=" + a.worker.id }
