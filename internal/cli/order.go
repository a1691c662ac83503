package cli

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/toolctl-dev/toolctl"
)

// atOnce bounds concurrent operations, each of which holds a few descriptors.
const atOnce = 32

// order says which daemons an operation waits for.
type order int

const (
	needsFirst order = iota // a daemon whose need has failed is left out
	needsLast
)

// each applies an operation to the daemons, in parallel where they are
// independent. It reports each failure as it happens, and goes on with the rest.
func (in *invocation) each(verb string, daemons []*daemon, o order, operate func(*daemon) error) error {
	before := predecessors(daemons, o)
	failures := make([]error, len(daemons))
	done := make([]chan struct{}, len(daemons))
	for i := range done {
		done[i] = make(chan struct{})
	}
	slots := make(chan struct{}, atOnce)
	concurrently(len(daemons), len(daemons), func(i int) {
		defer close(done[i])
		var err error
		for _, j := range before[i] {
			if <-done[j]; failures[j] != nil && o == needsFirst {
				err = fmt.Errorf("it needs %s, which is not ready", daemons[j].label)
			}
		}
		if err == nil {
			slots <- struct{}{}
			err = operate(daemons[i])
			in.waited(daemons[i].label)
			<-slots
		}
		failures[i] = in.report(in.cannot(verb, daemons[i], err))
	})
	return errors.Join(failures...)
}

// predecessors lists, for each daemon, those that come before it. Specs of
// different ages can form a cycle; the need that would close one is dropped.
func predecessors(daemons []*daemon, o order) [][]int {
	index := make(map[toolctl.Need]int, len(daemons))
	for i, d := range daemons {
		index[identity(d.Spec())] = i
	}
	before := make([][]int, len(daemons))
	visited := make([]bool, len(daemons))
	var visit func(i int, path []int)
	visit = func(i int, path []int) {
		if visited[i] {
			return
		}
		visited[i], path = true, append(path, i)
		for _, need := range daemons[i].Spec().Needs {
			j, ok := index[need]
			if !ok || slices.Contains(path, j) {
				continue
			}
			if visit(j, path); o == needsFirst {
				before[i] = append(before[i], j)
			} else {
				before[j] = append(before[j], i)
			}
		}
	}
	for i := range daemons {
		visit(i, nil)
	}
	return before
}

// concurrently calls f for each index below n, up to limit at a time.
func concurrently(n, limit int, f func(int)) {
	if n == 1 {
		f(0) // a goroutine would wake a thread
		return
	}
	var group sync.WaitGroup
	var taken atomic.Int64
	for range min(n, limit) { // a goroutine for each index would grow a stack for each
		group.Go(func() {
			for i := int(taken.Add(1)) - 1; i < n; i = int(taken.Add(1)) - 1 {
				f(i)
			}
		})
	}
	group.Wait()
}

// inTurn is each for an operation whose output must not interleave.
func (in *invocation) inTurn(verb string, daemons []*daemon, operate func(*daemon) error) error {
	var failures []error
	for _, d := range daemons {
		failures = append(failures, in.report(in.cannot(verb, d, operate(d))))
	}
	return errors.Join(failures...)
}
