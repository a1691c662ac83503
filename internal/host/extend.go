package host

import (
	"fmt"
	"time"
)

// managerGrace lets the holder's own timeouts, which can say more, pass before
// the manager's.
const managerGrace = 5 * time.Second

// ExtendManager keeps systemd from timing out a start or a stop within d.
func (e *Engine) ExtendManager(d time.Duration) {
	e.Notify(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", (max(d, 0) + managerGrace).Microseconds()))
}

// PublishDeadline tells the manager and waiting clients of the record's Deadline.
func (e *Engine) PublishDeadline() {
	if left := time.Until(e.Record().Deadline); left > 0 {
		e.Save()
		e.ExtendManager(left)
	}
}
