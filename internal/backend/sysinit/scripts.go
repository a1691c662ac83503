package sysinit

import (
	_ "embed"
	"fmt"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// control holds the shell functions that the SysV and OpenRC scripts share.
//
//go:embed control.sh
var control string

const header = "# " + mark + ", which replaces it."

// seconds rounds up, and lets the keeper's own timeout expire first.
func seconds(d time.Duration) int { return int(d/time.Second) + 5 }

func needed(spec toolctl.Spec, prefix string) string {
	var b strings.Builder
	for _, need := range spec.Needs {
		b.WriteString(prefix + serviceName(toolctl.Spec{App: spec.App, Name: need.Name, Project: need.Project}))
	}
	return b.String()
}

// title leaves out the description, since headers have no way to quote it.
func title(spec toolctl.Spec) string { return spec.App + " daemon " + spec.Name }

// controls sets the variables that control reads, and defines its functions.
func controls(j job) string {
	signal := 15
	if j.spec.Native {
		signal = int(j.spec.StopSignal)
	}
	return fmt.Sprintf(`daemon_user=%s
daemon_pidfile=/var/run/%s.pid
daemon_launch=%s
daemon_ready=%s
daemon_signal=%d
daemon_start_seconds=%d
daemon_stop_seconds=%d

%s`, j.account.name, serviceName(j.spec), text.Shell(j.logged("setsid "+j.cleanly(j.argv("run")))), text.Shell(j.cleanly(j.argv("status"))),
		signal, seconds(j.spec.StartTimeout), seconds(j.spec.StopTimeout), control)
}

func sysvScript(j job) []byte {
	return fmt.Appendf(nil, `#!/bin/sh
%[1]s
# chkconfig: 2345 50 02
# description: %[2]s
### BEGIN INIT INFO
# Provides:          %[3]s
# Required-Start:    $remote_fs $network
# Required-Stop:     $remote_fs $network
# Should-Start:      $syslog%[4]s
# Should-Stop:       $syslog%[4]s
# Default-Start:     2 3 4 5
# Default-Stop:      0 1 6
# Short-Description: %[2]s
### END INIT INFO

PATH=%[5]s
%[6]s
case $1 in
start) daemon_start ;;
stop) daemon_stop ;;
restart | force-reload) daemon_stop && daemon_start ;;
status)
	daemon_alive || { echo Stopped; exit 3; }
	echo "Running as process $daemon_pid"
	;;
*)
	echo "Usage: $0 start|stop|restart|status" >&2
	exit 2
	;;
esac
`, header, title(j.spec), serviceName(j.spec), needed(j.spec, " "), standardPath, controls(j))
}

// openrcScript does without supervise-daemon, which restarts after any exit: it
// would undo a stop, and repeat a program whose policy is never.
func openrcScript(j job) []byte {
	return fmt.Appendf(nil, `#!/sbin/openrc-run
%s

description=%s
%s
depend() {
	use net localmount netmount%s
}

start() {
	ebegin "Starting $RC_SVCNAME"
	daemon_start
	eend $?
}

stop() {
	ebegin "Stopping $RC_SVCNAME"
	daemon_stop
	eend $?
}

status() {
	daemon_alive || { einfo "status: stopped"; return 3; }
	einfo "status: started"
}
`, header, text.Shell(title(j.spec)), controls(j), needed(j.spec, " "))
}

func upstartJob(j job) []byte {
	respawn := "respawn\nrespawn limit 5 10\nnormal exit 0 1\n" // a keeper that exits with 1 has given up
	signal := 15
	if j.spec.Native {
		signal = int(j.spec.StopSignal)
		respawn = map[toolctl.RestartPolicy]string{
			toolctl.RestartOnFailure: "respawn\nrespawn limit 5 10\nnormal exit 0\n",
			toolctl.RestartAlways:    "respawn\nrespawn limit 5 10\n",
		}[j.spec.Restart]
	}
	return fmt.Appendf(nil, `%s

description "%s"
start on runlevel [2345]
stop on runlevel [!2345]
setuid %s
kill signal %d
kill timeout %d
%s
script
	%s
end script
`, header, title(j.spec), j.account.name, signal, seconds(j.spec.StopTimeout), respawn, j.logged(j.cleanly(j.argv("run"))))
}
