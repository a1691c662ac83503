package execute

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/client/plan"
)

// startNeeds makes sure of the daemons that this one needs, as they were last
// started. Their own clients decide when they are restarted.
func (d *Daemon) startNeeds(ctx context.Context, goal Goal) error {
	waiting := append(slices.Clone(goal.neededBy), d.dir)
	for _, need := range d.spec.Needs {
		other, err := d.opts.Need(need)
		if err == nil && slices.Contains(waiting, other.dir) {
			err = errors.New("it needs this daemon in turn; break the cycle")
		}
		if err == nil {
			_, err = other.Reach(ctx, Goal{Renew: plan.Never, Lazy: goal.Lazy && len(other.spec.Sockets) > 0, neededBy: waiting})
		}
		if err != nil {
			return fmt.Errorf("it needs %s: %w", need.Name, err)
		}
	}
	return nil
}
