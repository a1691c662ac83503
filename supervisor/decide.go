package supervisor

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"golang.org/x/mod/semver"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// decision is what to do about a daemon.
type decision int

const (
	spawnIt  decision = iota
	adoptIt           // it is fresh, or nothing is known against it
	reportIt          // adopt it, and say that it is stale
	restartIt
	refuseIt // it cannot serve this client, and may not be replaced
)

// build is one side's idea of the daemon.
type build struct {
	contract toolctl.Contract
	version  string
}

// facts are all that the decision depends on.
type facts struct {
	running        bool
	client, daemon build
	stale          bool
	policy         toolctl.StalePolicy
	busy           bool
	// explicit says that a user has asked for a restart if it gains something.
	explicit bool
	// restarted says that this call has launched the daemon already.
	restarted bool
	// war says that clients keep undoing each other's restarts.
	war bool
}

// decide returns the decision, and why a restart is held back if it is.
func decide(f facts) (decision, string) {
	skewed := !f.daemon.contract.Serves(f.client.contract)
	switch {
	case !f.running:
		return spawnIt, ""
	case !skewed && !f.stale:
		return adoptIt, ""
	}
	var obstacle string
	switch {
	case f.restarted:
		obstacle = "it has just been launched"
	case f.policy == toolctl.StaleReport:
		obstacle = `on_stale is "report"`
	case f.policy == toolctl.StaleWhenIdle && f.busy:
		obstacle = "it is in use"
	case !f.explicit && f.daemon.newerThan(f.client):
		obstacle = "it is newer than this client"
	case !f.explicit && f.war:
		obstacle = "clients that differ keep replacing it"
	default:
		return restartIt, ""
	}
	if skewed {
		return refuseIt, obstacle
	}
	return reportIt, obstacle
}

// newerThan goes by the versions, or by the contracts where those say nothing.
func (b build) newerThan(other build) bool {
	mine, theirs := "v"+strings.TrimPrefix(b.version, "v"), "v"+strings.TrimPrefix(other.version, "v")
	if order := semver.Compare(mine, theirs); order != 0 && semver.IsValid(mine) && semver.IsValid(theirs) {
		return order > 0
	}
	return other.contract != toolctl.Contract{} &&
		cmp.Or(b.contract.Major-other.contract.Major, b.contract.Minor-other.contract.Minor) > 0
}

// The restart budget. A developer who rebuilds often moves on to new keys and is
// never held back; only returns to a key that was replaced count.
const (
	warReturns = 4
	warWindow  = 5 * time.Minute
)

// atWar reports whether an implicit restart to the given key is over the budget.
// An explicit restart renews the budget.
func atWar(history []instance.Event, to string, now time.Time) bool {
	var replaced []string
	returns := 0
	for _, e := range history {
		switch {
		case !e.Asked || now.Sub(e.Time) > warWindow:
		case e.To == "":
			replaced, returns = nil, 0
		case slices.Contains(replaced, e.To):
			returns++
			fallthrough
		default:
			replaced = append(replaced, e.From)
		}
	}
	return returns >= warReturns && slices.Contains(replaced, to)
}
