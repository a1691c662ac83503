package plan

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"golang.org/x/mod/semver"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Decision is what to do about a daemon that serves.
type Decision int

// The decisions.
const (
	Keep   Decision = iota // it is fresh, or nothing is known against it
	Report                 // adopt it, and say that it is stale
	Replace
	Refuse // it cannot serve this client, and may not be replaced
)

// Build is what the client or the daemon was built as.
type Build struct {
	Contract toolctl.Contract
	Version  string
}

// Facts are all that the decision depends on.
type Facts struct {
	Client, Daemon Build
	Stale          bool
	Policy         toolctl.StalePolicy
	Busy           bool
	// Explicit says that a user has asked for a restart if it gains something.
	Explicit bool
	// Restarted says that this call has launched the daemon already.
	Restarted bool
	// OverBudget says that clients keep undoing each other's restarts.
	OverBudget bool
}

// Decide returns the decision, and why a restart is held back if it is.
func Decide(f Facts) (Decision, string) {
	skewed := !f.Daemon.Contract.Serves(f.Client.Contract)
	if !skewed && !f.Stale {
		return Keep, ""
	}
	var obstacle string
	switch {
	case f.Restarted:
		obstacle = "it has just been launched"
	case f.Policy == toolctl.StaleReport:
		obstacle = `on_stale is "report"`
	case f.Policy == toolctl.StaleWhenIdle && f.Busy:
		obstacle = "it is in use"
	case !f.Explicit && f.Daemon.newerThan(f.Client):
		obstacle = "it is newer than this client"
	case !f.Explicit && f.OverBudget:
		obstacle = "clients that differ keep replacing it"
	default:
		return Replace, ""
	}
	if skewed {
		return Refuse, obstacle
	}
	return Report, obstacle
}

// newerThan goes by the versions, or by the contracts where those say nothing.
func (b Build) newerThan(other Build) bool {
	mine, theirs := "v"+strings.TrimPrefix(b.Version, "v"), "v"+strings.TrimPrefix(other.Version, "v")
	if order := semver.Compare(mine, theirs); order != 0 && semver.IsValid(mine) && semver.IsValid(theirs) {
		return order > 0
	}
	return other.Contract != toolctl.Contract{} &&
		cmp.Or(b.Contract.Major-other.Contract.Major, b.Contract.Minor-other.Contract.Minor) > 0
}

// The restart budget. A developer who rebuilds often moves on to new keys and is
// never held back; only returns to a key that was replaced count.
const (
	budgetReturns = 4
	budgetWindow  = 5 * time.Minute
)

// OverBudget reports whether an implicit restart to the given key is over the budget.
// An explicit restart renews the budget.
func OverBudget(history []instance.Event, to string, now time.Time) bool {
	var replaced []string
	returns := 0
	for _, e := range history {
		switch {
		case !e.Asked || now.Sub(e.Time) > budgetWindow:
		case e.To == "":
			replaced, returns = nil, 0
		case slices.Contains(replaced, e.To):
			returns++
			fallthrough
		default:
			replaced = append(replaced, e.From)
		}
	}
	return returns >= budgetReturns && slices.Contains(replaced, to)
}
