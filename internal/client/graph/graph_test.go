package graph

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

func of(needs ...[]int) Graph {
	return New(len(needs), func(i int) (int, []int) { return i, needs[i] })
}

func TestOrder(t *testing.T) {
	for name, c := range map[string]struct {
		needs              [][]int
		roots, want, cycle []int
	}{
		"needs first":   {[][]int{{1, 2}, {2}, {}, {}}, []int{0}, []int{2, 1, 0}, nil},
		"each once":     {[][]int{{2}, {2, 2}, {}}, []int{1, 0, 1}, []int{2, 1, 0}, nil},
		"unknown need":  {[][]int{{7}}, []int{0}, []int{0}, nil},
		"cycle":         {[][]int{{1}, {2}, {1}}, []int{0}, []int{2, 1, 0}, []int{1, 2, 1}},
		"need for self": {[][]int{{0}}, []int{0}, []int{0}, []int{0, 0}},
	} {
		g := of(c.needs...)
		if got := g.Order(c.roots...); !slices.Equal(got, c.want) || !slices.Equal(g.Cycle, c.cycle) {
			t.Errorf("%s: order %v and cycle %v, want %v and %v", name, got, g.Cycle, c.want, c.cycle)
		}
	}
}

func TestWalkVisitsEachNodeAfterItsNeeds(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		needs := make([][]int, random.IntN(12))
		for i := range needs {
			for range random.IntN(3) {
				needs[i] = append(needs[i], random.IntN(len(needs)))
			}
		}
		g := of(needs...)
		if seed%2 == 0 {
			g = g.Reversed()
		}
		var mu sync.Mutex
		succeeded := map[int]bool{}
		g.Walk(1+random.IntN(4), func(i, failedNeed int) bool {
			mu.Lock()
			defer mu.Unlock()
			want := -1
			for _, j := range g.needs[i] {
				if ok, visited := succeeded[j]; !visited {
					t.Errorf("seed %d: %d was visited before its need %d", seed, i, j)
				} else if !ok && want < 0 {
					want = j
				}
			}
			if _, again := succeeded[i]; again || failedNeed != want {
				t.Errorf("seed %d: node %d: visited twice: %v; failed need %d, want %d", seed, i, again, failedNeed, want)
			}
			succeeded[i] = i%5 != 0 && failedNeed < 0
			return succeeded[i]
		})
		if len(succeeded) != len(needs) {
			t.Errorf("seed %d: visited %d of %d", seed, len(succeeded), len(needs))
		}
	}
}
