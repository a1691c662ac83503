package cli

import (
	"errors"
	"fmt"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/graph"
)

// maxParallel bounds concurrent operations, each of which holds a few descriptors.
const maxParallel = 32

// order says which daemons an operation waits for.
type order int

const (
	needsFirst order = iota // a daemon whose need has failed is left out
	needsLast
)

// each applies an operation to the daemons, in parallel where they are
// independent. It reports each failure as it happens, and goes on with the rest.
func (in *invocation) each(verb string, daemons []*daemon, o order, operate func(*daemon) error) error {
	g := graph.New(len(daemons), func(i int) (toolctl.Need, []toolctl.Need) {
		return identity(daemons[i].Spec()), daemons[i].Spec().Needs
	})
	if o == needsLast {
		g = g.Reversed()
	}
	failures := make([]error, len(daemons))
	g.Walk(maxParallel, func(i, failedNeed int) bool {
		var err error
		if failedNeed >= 0 && o == needsFirst {
			problem := "is not ready"
			if daemons[failedNeed].Spec().Task != nil {
				problem = "is not done"
			}
			err = fmt.Errorf("it needs %s, which %s", daemons[failedNeed].label, problem)
		} else {
			err = operate(daemons[i])
			in.waited(daemons[i].label)
		}
		failures[i] = in.report(in.cannot(verb, daemons[i], err))
		return err == nil
	})
	return errors.Join(failures...)
}

// concurrently calls f for each index below n, up to limit at a time.
func concurrently(n, limit int, f func(int)) {
	independent := graph.New(n, func(i int) (int, []int) { return i, nil })
	independent.Walk(limit, func(i, _ int) bool { f(i); return true })
}
