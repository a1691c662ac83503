package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// Ten seconds of readiness clear the count of failures. Ten seconds of starting do not.
func TestNativeStartThatFailsSlowlyEndsInFailed(t *testing.T) {
	t.Parallel()
	each(t, []backend{transient, job}, true, func(w *world) {
		w.declare(`port = "auto"`)
		pid := w.up().PID
		w.setControlFile("refuse", "")
		resume := w.setControlFile("stall", "")
		w.kill(pid)
		w.awaitJournal("start", 2)
		time.Sleep(10500 * time.Millisecond)
		resume()
		w.awaitStatus("failed", func(st supervisor.Status) bool { return strings.Contains(st.Reason, "crash loop") })
		w.expectStarts(7) // the first, and six after the kill
	})
}
