package doctor

import (
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// overdueAfter leaves a timer the time to fire after the machine has woken up.
const overdueAfter = time.Minute

func (e *examination) schedule(d Daemon) {
	st := d.Observed
	if st.State == supervisor.Failed {
		e.found("state", Problem, d.Command("logs")+"; "+d.Command("run"), "the last run of %s, at %s, failed: %s", d.Label, st.LastRun.Local().Format(time.DateTime), st.Reason)
	}
	switch late := time.Since(st.NextRun); {
	case st.NextRun.IsZero():
		if st.Reason != "" && st.State == supervisor.Stopped {
			e.found("state", Problem, d.Command("start"), "%s does not run on its schedule: %s", d.Label, st.Reason)
		}
	case late > overdueAfter && len(d.Spec().Systemd["Timer"]["RandomizedDelaySec"]) == 0:
		e.found("state", Problem, d.Command("stop")+" && "+d.Command("start"), "%s is overdue: its timer did not fire at %s", d.Label, st.NextRun.Format(time.DateTime))
	}
	if st.Stale == supervisor.Stale {
		e.found("stale", Warning, d.Command("start"), "%s is stale: %s", d.Label, strings.Join(st.StaleReasons, "; "))
	}
}
