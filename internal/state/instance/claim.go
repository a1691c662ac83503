package instance

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Claim records a spawn whose result is not known yet. It is written before the spawn, so the next
// caller finds it even if this one is killed.
type Claim struct {
	Format  int    `json:"format"`
	Attempt string `json:"attempt"`
	Backend string `json:"backend"`
	Unit    string `json:"unit,omitempty"`
	// Process is what was spawned, once that is known.
	Process proc.ID `json:"process,omitzero"`
	// Previous is the lock holder before this spawn. Its record is not about this spawn.
	Previous proc.ID `json:"previous,omitzero"`
	// ReadySocket is a datagram socket on which the caller waits for state changes.
	ReadySocket string    `json:"bell,omitempty"`
	Deadline    time.Time `json:"deadline"`
	// Retained says that the process was killed, and was not seen to exit.
	Retained bool `json:"retained,omitempty"`
}

// NewID returns a short name that is unique to one spawn, run or operation.
func NewID() string { return strings.ToLower(rand.Text()[:10]) }

// ClaimPath is where the Claim is kept.
func (d Dir) ClaimPath() string { return d.file("claim.json") }

// Claim returns the open claim, if there is one.
func (d Dir) Claim() (Claim, bool) { return read[Claim](d.ClaimPath()) }

// WriteClaim stores c. The caller must hold the operation lock.
func (d Dir) WriteClaim(c Claim) error {
	c.Format = Format
	return write(d.ClaimPath(), c, files.Replace)
}

// ReleaseClaim ends the claim.
func (d Dir) ReleaseClaim() { os.Remove(d.ClaimPath()) }

// Lease is the note in the operation lock. It only informs: a lock is never taken from a live
// holder.
type Lease struct {
	Format int    `json:"format"`
	ID     string `json:"id"`
	PID    int    `json:"pid"`
	Host   string `json:"host"`
	// Reason is a verb, such as "restart".
	Reason  string    `json:"reason"`
	Since   time.Time `json:"since"`
	Renewed time.Time `json:"renewed"`
	// WaitedForNeeds is when it was last waiting for needs, which may take any time.
	WaitedForNeeds time.Time `json:"waited_for_needs,omitzero"`
}

// The reasons of a Lease.
const (
	Start     = "start"
	Restart   = "restart"
	Stop      = "stop"
	Install   = "install"
	Uninstall = "uninstall"
	Prune     = "prune"
)

// Lease returns the lease of the running operation, if there is one.
func (d Dir) Lease() (l Lease, ok bool) {
	held, note, _ := lock.Inspect(d.OperationLock())
	ok = held && json.Unmarshal(note, &l) == nil
	return l, ok
}
