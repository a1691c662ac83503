package main

import (
	"errors"
	"os"
	"path/filepath"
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

func TestTableLeavesOutWhatCannotBeCompared(t *testing.T) {
	got := table([]row{{"a", "b", 12345, 5000, "ms"}, {"c", "d", 4.012, 0, "MB"}, {"e", "", 150, 0, "ms"}})
	if want := tableHead + "| a | b | 12345 ms | 5000 ms | 2.47 |\n| c | d | 4.01 MB | 0 MB |  |\n| e |  | 150 ms |  |  |\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestPublishReplacesOnlyTheFigures(t *testing.T) {
	path := filepath.Join(t.TempDir(), "page.md")
	text, err := os.ReadFile(filepath.Join("..", page))
	if err := errors.Join(err, os.WriteFile(path, text, 0o600), publish(path, "a machine\n\n| a table |\n")); err != nil {
		t.Fatal(err)
	}
	intro, _, _ := strings.Cut(string(text), "## Figures")
	_, method, _ := strings.Cut(string(text), "## Method")
	if got, err := os.ReadFile(path); string(got) != intro+"## Figures\n\na machine\n\n| a table |\n\n## Method"+method {
		t.Errorf("got\n%s(%v)", got, err)
	}
}

func TestOnlyAMachineThatStaysBusyIsRefused(t *testing.T) {
	const before = "cpu  100 0 100 1000 0 0 0 0 0 0\ncpu0 1"
	busy := busyBetween(before, "cpu  130 0 110 1140 10 0 0 10 30 0\ncpu0 1")
	err := requireIdle(t.Context(), func() (float64, error) { return busy, nil })
	if err == nil || !strings.Contains(err.Error(), "30% busy") || !strings.Contains(err.Error(), "-busy") {
		t.Errorf("a busy machine gave %v", err)
	}
	shares := []float64{busy, busyBetween(before, "cpu  101 0 101 1198 0 0 0 0 0 0\ncpu0 1")}
	err = requireIdle(t.Context(), func() (share float64, _ error) {
		share, shares = shares[0], shares[1:]
		return share, nil
	})
	if err != nil || len(shares) > 0 {
		t.Errorf("a machine that became idle gave %v, with %v unread", err, shares)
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
