package main

import (
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"
)

func TestTrialsTakeTurnsAndTheWarmUpDoesNotCount(t *testing.T) {
	var order string
	series := func(name string, samples ...float64) trial {
		return func() (float64, error) {
			order += name
			next := samples[0]
			samples = samples[1:]
			return next, nil
		}
	}
	got, err := (&lab{runs: 4}).medians(100, series("a", 1000, 4, 1, 2, 90), series("b", 0, 7, 7, 9, 8))
	if want := []float64{3, 7.5}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v (%v), want %v", got, err, want)
	}
	if want := "abbaabbaab"; order != want {
		t.Errorf("ran as %s, want %s", order, want)
	}
}

func TestAFailedCheckLeavesNoFigure(t *testing.T) {
	undone := errors.New("the work was not done")
	got, err := new(lab).medians(3, func() (float64, error) { return 1, undone })
	if got != nil || !errors.Is(err, undone) {
		t.Errorf("got %v (%v)", got, err)
	}
}

func TestTableJudgesEachKindOfTarget(t *testing.T) {
	for want, r := range map[string]row{
		"| 4 ms | 5 ms | 0.80 | ≤ 0.8 | met |":             {Ours: 4, Theirs: 5, Target: atMost(0.8)},
		"| 4.01 ms | 5 ms | 0.80 | ≤ 0.8 | **missed** |":   {Ours: 4.01, Theirs: 5, Target: atMost(0.8)},
		"| 12345 ms | 5000 ms | 2.47 | ≥ 2 | met |":        {Ours: 12345, Theirs: 5000, Target: atLeast(2)},
		"| 1 ms | 5 ms | 0.20 | ≥ 2 | **missed** |":        {Ours: 1, Theirs: 5, Target: atLeast(2)},
		"| 6 ms | 5 ms | 1.20 | aim: ≤ 1 | **missed** |":   {Ours: 6, Theirs: 5, Target: aim(1)},
		"| 11 ms | 100 ms | 0.11 | ≤ 10 ms | **missed** |": {Ours: 11, Theirs: 100, Target: limit(10)},
		"| 4 ms | 0 ms |  | ≤ 5 ms | met |":                {Ours: 4, Target: limit(5)},
		"| 1 ms | 2 ms | 0.50 |  |  |":                     {Ours: 1, Theirs: 2},
	} {
		r.Unit = "ms"
		if got := table([]row{r}); !strings.HasSuffix(got, want+"\n") {
			t.Errorf("got\n%swant a row that ends in %s", got, want)
		}
	}
}

func TestAMissingPeerNamesItsPackage(t *testing.T) {
	absent := peer{t.TempDir() + "/s6-supervise", "s6"}
	want := absent.path + " is missing: install the Debian package s6"
	if runtime.GOOS != "linux" {
		want = "only on Linux"
	}
	err := findPeers([]benchmark{{peers: []peer{absent}}, {peers: []peer{absent}}})
	if err == nil || strings.Count(err.Error(), want) != 1 {
		t.Errorf("got %v, want %q once", err, want)
	}
}
