// Package graph orders daemons and tasks by what they need.
package graph

import (
	"slices"
	"sync"
	"sync/atomic"
)

// Graph holds the needs among some nodes, which it knows by their index.
type Graph struct {
	needs [][]int
	// Cycle is the first cycle found, with the same node at both ends, or nil.
	// Stored Specs of different ages can form one, so the need that closes a
	// cycle is dropped and the rest of the graph works.
	Cycle []int
}

// New makes the graph of n nodes. Needs that name no node are left out.
func New[K comparable](n int, node func(i int) (key K, needs []K)) Graph {
	index, named := make(map[K]int, n), make([][]K, n)
	for i := range n {
		var key K
		key, named[i] = node(i)
		index[key] = i
	}
	g := Graph{needs: make([][]int, n)}
	visited := make([]bool, n)
	var visit func(i int, path []int)
	visit = func(i int, path []int) {
		if visited[i] {
			return
		}
		visited[i], path = true, append(path, i)
		for _, key := range named[i] {
			j, ok := index[key]
			if !ok {
				continue
			}
			if at := slices.Index(path, j); at < 0 {
				visit(j, path)
				g.needs[i] = append(g.needs[i], j)
			} else if g.Cycle == nil {
				g.Cycle = append(slices.Clone(path[at:]), j)
			}
		}
	}
	for i := range n {
		visit(i, nil)
	}
	return g
}

// Order returns the roots and all that they need, each once and after its needs.
func (g Graph) Order(roots ...int) (order []int) {
	visited := make([]bool, len(g.needs))
	var visit func(nodes []int)
	visit = func(nodes []int) {
		for _, i := range nodes {
			if !visited[i] {
				visited[i] = true
				visit(g.needs[i])
				order = append(order, i)
			}
		}
	}
	visit(roots)
	return order
}

// Reversed returns the graph in which each node waits for those that need it.
func (g Graph) Reversed() Graph {
	reversed := Graph{needs: make([][]int, len(g.needs))}
	for i, needs := range g.needs {
		for _, j := range needs {
			reversed.needs[j] = append(reversed.needs[j], i)
		}
	}
	return reversed
}

// Walk visits each node after its needs, up to limit nodes at a time. It tells
// visit of a need whose visit returned false, or else gives it -1.
func (g Graph) Walk(limit int, visit func(i, failedNeed int) (ok bool)) {
	n := len(g.needs)
	dependants := g.Reversed().needs
	waiting, failed := make([]atomic.Int32, n), make([]bool, n)
	ready := make(chan int, n)
	for i, needs := range g.needs {
		if waiting[i].Store(int32(len(needs))); len(needs) == 0 {
			ready <- i
		}
	}
	var taken atomic.Int64
	work := func() {
		for taken.Add(1) <= int64(n) {
			i, failedNeed := <-ready, -1
			if at := slices.IndexFunc(g.needs[i], func(j int) bool { return failed[j] }); at >= 0 {
				failedNeed = g.needs[i][at]
			}
			failed[i] = !visit(i, failedNeed)
			for _, j := range dependants[i] {
				if waiting[j].Add(-1) == 0 {
					ready <- j
				}
			}
		}
	}
	var group sync.WaitGroup
	for range min(n, limit) - 1 {
		group.Go(work)
	}
	work() // so that a single node wakes no thread
	group.Wait()
}
