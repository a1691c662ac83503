package instance

import (
	"encoding/json"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/lock"
)

// Lease is the note in the turn's lock. It only informs: a lock is never taken
// from a holder that lives.
type Lease struct {
	Format int    `json:"format"`
	ID     string `json:"id"`
	PID    int    `json:"pid"`
	Host   string `json:"host"`
	// Reason is a verb, such as "restart".
	Reason  string    `json:"reason"`
	Since   time.Time `json:"since"`
	Renewed time.Time `json:"renewed"`
}

// Lease returns that of the operation that is under way, if one is.
func (d Dir) Lease() (l Lease, ok bool) {
	held, note, _ := lock.Inspect(d.Turn())
	ok = held && json.Unmarshal(note, &l) == nil
	return l, ok
}
