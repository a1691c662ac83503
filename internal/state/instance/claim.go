package instance

import (
	"crypto/rand"
	"os"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Claim stands for a spawn whose outcome nobody has seen yet. It is written
// before the spawn, so that it outlives a caller who is killed at any point.
type Claim struct {
	Format  int    `json:"format"`
	Attempt string `json:"attempt"`
	Backend string `json:"backend"`
	Unit    string `json:"unit,omitempty"`
	// Process is what was spawned, once that is known.
	Process proc.ID `json:"process,omitzero"`
	// Previous is the holder before this spawn, whose record says nothing of it.
	Previous proc.ID `json:"previous,omitzero"`
	// Bell is a datagram socket at which the claimant waits for news.
	Bell     string    `json:"bell,omitempty"`
	Deadline time.Time `json:"deadline"`
	// Retained says that the process was killed, and was not seen to exit.
	Retained bool `json:"retained,omitempty"`
}

// NewID returns a short name that is unique to one spawn, run or operation.
func NewID() string { return strings.ToLower(rand.Text()[:10]) }

// ClaimPath is where the Claim is kept.
func (d Dir) ClaimPath() string { return d.file("claim.json") }

// Claim returns the open claim, if there is one.
func (d Dir) Claim() (Claim, bool) { return read[Claim](d.ClaimPath()) }

// WriteClaim is for the holder of the turn alone.
func (d Dir) WriteClaim(c Claim) error {
	c.Format = Format
	return write(d.ClaimPath(), c, files.Replace)
}

// ReleaseClaim ends the claim.
func (d Dir) ReleaseClaim() { os.Remove(d.ClaimPath()) }
