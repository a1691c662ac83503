package instance

import (
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Retries returns the Spec's Retries, or forever where that is the default.
func Retries(spec toolctl.Spec, installed bool) toolctl.Retries {
	if spec.Retries == 0 && spec.Restart != toolctl.RestartNever && (installed || spec.Restart == toolctl.RestartAlways) {
		return toolctl.RetriesForever
	}
	return spec.Retries
}

// Retries returns those of a daemon that its manager launches.
func (l Launch) Retries() toolctl.Retries {
	return Retries(l.Spec, l.Backend != Detached && l.Unit == "")
}

// WaitsForItsFiles reports whether a native daemon is retried while its program,
// directory or env file is missing, as on a disk that is yet to be mounted. One
// that starts on demand is retried by the next connection.
func (l Launch) WaitsForItsFiles() bool {
	return l.Retries() == toolctl.RetriesForever && l.Spec.Autostart != toolctl.AutostartSocket
}

// A native daemon that exits before it takes the instance lock cannot count its
// own failures, so its Script does, in the file Tries.

// quickScriptTries is the number of runs of a Script that are a second apart.
const quickScriptTries = 3

// scriptTries returns how many runs of the Script may fail in a row.
func (l Launch) scriptTries() int {
	switch retries := l.Retries(); retries {
	case 0:
		return quickScriptTries
	case toolctl.RetriesForever:
		return 1 << 30
	default:
		return max(int(retries), 0) + 1
	}
}

// longestScriptPause is in seconds. The pause counts toward systemd's start timeout.
func longestScriptPause(spec toolctl.Spec) int {
	return min(30, max(1, int(spec.StartTimeout.Seconds())))
}

// scriptRetry counts the run and pauses after failures. A client that starts the
// daemon removes the file, which ends the pause. It takes the Tries, the
// scriptTries and the longestScriptPause.
const scriptRetry = `	set -- %[1]s 0
	[ ! -s "$1" ] || { read -r tries rest <"$1"; set -- "$1" "$tries"; }
	[ "$2" -lt %[2]d ] || { : >"$1"; give_up; }
	echo $(($2 + 1)) >"$1"
	pause=$(($2 < 3 ? $2 > 0 : $2 < 7 ? 1 << ($2 - 2) : 30))
	pause=$((pause < %[3]d ? pause : %[3]d))
	while [ $((pause -= 1)) -ge 0 ] && [ -s "$1" ]; do /bin/sleep 1 2>/dev/null || sleep 1; done
`

// beforeScript follows the count in Tries if the launches failed before the Script.
const beforeScript = " before"

func (d Dir) tries() (runs int, before bool) {
	data, _ := os.ReadFile(d.Tries())
	count, before := strings.CutSuffix(strings.TrimSpace(string(data)), beforeScript)
	runs, _ = strconv.Atoi(count)
	return runs, before
}

// BeginLaunchPause counts a launch that has failed before it could run the
// Script. It returns the time to wait, which status shows as one of the Script's.
func (d Dir) BeginLaunchPause(spec toolctl.Spec) time.Duration {
	runs, _ := d.tries()
	runs = max(runs, quickScriptTries) + 1
	_ = files.WriteFile(d.Tries(), []byte(strconv.Itoa(runs)+beforeScript+"\n"), 0o600) // failing that, the pause stays short
	return scriptPause(runs, spec)
}

// EndLaunchPauses keeps the Script from waiting for those failures again.
func (d Dir) EndLaunchPauses() {
	if _, before := d.tries(); before {
		os.Remove(d.Tries())
	}
}

func scriptPause(runs int, spec toolctl.Spec) time.Duration {
	return time.Duration(min(1<<min(runs-quickScriptTries, 5), longestScriptPause(spec))) * time.Second
}

// ScriptPause returns the end of the Script's pause, if it is in a long one.
func (d Dir) ScriptPause(spec toolctl.Spec) (end time.Time, pausing bool) {
	info, err := os.Stat(d.Tries())
	if err != nil {
		return time.Time{}, false
	}
	runs, _ := d.tries()
	if runs <= quickScriptTries {
		return time.Time{}, false
	}
	end = info.ModTime().Add(scriptPause(runs, spec))
	return end, time.Now().Before(end)
}
