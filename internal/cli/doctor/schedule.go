package doctor

import (
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/schedule"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func (e *examination) schedule(d Daemon) {
	st := d.Observed
	if st.State == supervisor.Failed {
		e.found("state", Problem, d.Command("logs")+"; "+d.Command("run"), "the last run of %s, at %s, failed: %s", d.Label, st.LastRun.Local().Format(time.DateTime), st.Reason)
	}
	if st.Stale == supervisor.Stale {
		e.found("stale", Warning, d.Command("start"), "%s is stale: %s", d.Label, strings.Join(st.StaleReasons, "; "))
	}
	slots, armed := instance.Dir(d.Dir()).Slots()
	if !armed || slots.System && st.NextRun.IsZero() { // the system service was uninstalled
		return
	}
	due := slots.NextRun(time.Now(), false)
	overdue, when := time.Since(due) > timerAllowance(d, slots), due.Format(time.DateTime)
	switch {
	case st.NextRun.IsZero() && overdue:
		e.found("state", Problem, d.Command("start"), "%s is overdue since %s, because its timer has ended; a reboot or a logout ends one that is not installed", d.Label, when)
	case st.NextRun.IsZero():
		e.found("state", Warning, d.Command("start"), "%s will not run at %s, because its timer has ended; a reboot or a logout ends one that is not installed", d.Label, when)
	case overdue && st.State == supervisor.Running:
		e.found("state", Warning, "${EDITOR:-vi} "+text.Shell(d.Manifest()), "%s is overdue since %s, because its last run has not ended; set timeout to end a run that hangs", d.Label, when)
	case overdue:
		e.found("state", Problem, d.Command("stop")+" && "+d.Command("start"), "%s is overdue: its timer did not fire at %s", d.Label, when)
	}
}

// timerAllowance is how late a timer may be without being at fault.
func timerAllowance(d Daemon, slots instance.Slots) time.Duration {
	if len(d.Spec().Systemd["Timer"]) > 0 { // it may have been told to be late
		return 24 * time.Hour
	}
	if parsed, _ := schedule.Parse(slots.Schedule); parsed.Every > 0 {
		return min(max(2*parsed.Every, 5*time.Second), time.Minute)
	}
	return time.Minute
}
