package plan

import (
	"flag"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

func seed(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		if err := flag.Set("rapid.seed", "1"); err != nil {
			t.Fatal(err)
		}
	}
}

func at(version string, major, minor int) Build {
	return Build{toolctl.Contract{Major: major, Minor: minor}, version}
}

func TestDecide(t *testing.T) {
	for name, c := range map[string]struct {
		Facts
		want Decision
	}{
		"fresh":                      {Facts{}, Keep},
		"fresh but of another build": {Facts{Client: at("2.0.0", 1, 0), Daemon: at("1.0.0", 1, 3)}, Keep},
		"stale":                      {Facts{Stale: true}, Replace},
		"stale, to report":           {Facts{Stale: true, Policy: toolctl.StaleReport, Explicit: true}, Report},
		"stale and idle":             {Facts{Stale: true, Policy: toolctl.StaleWhenIdle}, Replace},
		"stale and in use":           {Facts{Stale: true, Policy: toolctl.StaleWhenIdle, Busy: true}, Report},
		"stale but newer":            {Facts{Stale: true, Client: at("1.9.0", 0, 0), Daemon: at("v1.10.0", 0, 0)}, Report},
		"a rollback":                 {Facts{Stale: true, Explicit: true, Client: at("1.9.0", 0, 0), Daemon: at("1.10.0", 0, 0)}, Replace},
		"versions without order":     {Facts{Stale: true, Client: at("dev", 0, 0), Daemon: at("1.0.0", 0, 0)}, Replace},
		"stale after a restart":      {Facts{Stale: true, Restarted: true}, Report},
		"stale, over the budget":     {Facts{Stale: true, OverBudget: true}, Report},
		"an older minor":             {Facts{Client: at("", 1, 2), Daemon: at("", 1, 1)}, Replace},
		"a newer major":              {Facts{Client: at("", 1, 0), Daemon: at("", 2, 0)}, Refuse},
		"an older major, to report":  {Facts{Client: at("", 2, 0), Daemon: at("", 1, 0), Policy: toolctl.StaleReport}, Refuse},
		"a client without contract":  {Facts{Daemon: at("", 7, 0)}, Keep},
	} {
		if got, _ := Decide(c.Facts); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestDecisionsKeepTheirPromises(t *testing.T) {
	seed(t)
	builds := rapid.Custom(func(t *rapid.T) Build {
		return at(rapid.SampledFrom([]string{"", "dev", "1.0.0", "2.0.0"}).Draw(t, "version"), rapid.IntRange(0, 2).Draw(t, "major"), rapid.IntRange(0, 1).Draw(t, "minor"))
	})
	rapid.Check(t, func(t *rapid.T) {
		yes := func(label string) bool { return rapid.Bool().Draw(t, label) }
		f := Facts{
			Client: builds.Draw(t, "client"), Daemon: builds.Draw(t, "daemon"),
			Policy: rapid.SampledFrom([]toolctl.StalePolicy{toolctl.StaleRestart, toolctl.StaleWhenIdle, toolctl.StaleReport}).Draw(t, "policy"),
			Stale:  yes("stale"), Busy: yes("busy"), Explicit: yes("explicit"), Restarted: yes("restarted"), OverBudget: yes("war"),
		}
		got, obstacle := Decide(f)
		serves := f.Client.Contract == toolctl.Contract{} || f.Daemon.Contract.Serves(f.Client.Contract)
		switch {
		case (got == Keep || got == Report) && !serves:
			t.Fatal("it adopts a daemon that cannot serve")
		case got == Replace && (f.Restarted || serves && !f.Stale):
			t.Fatal("it restarts twice, or for nothing")
		case got == Replace && !f.Explicit && f.Daemon.Version == "2.0.0" && f.Client.Version == "1.0.0":
			t.Fatal("it downgrades unasked")
		case (got == Report || got == Refuse) != (obstacle != ""):
			t.Fatalf("the decision %d has the obstacle %q", got, obstacle)
		}
	})
}

func TestBudgetStopsClientsThatUndoEachOther(t *testing.T) {
	now := time.Now()
	play := func(keys ...string) (restarts int, history []instance.Event) {
		running := "first"
		for _, key := range keys {
			if key != running && !OverBudget(history, key, now) {
				history = append(history, instance.Event{Time: now, Asked: true, From: running, To: key})
				running = key
			}
		}
		return len(history), history
	}
	var alternating, work []string
	for i := range 100 {
		alternating, work = append(alternating, string(rune('a'+i%2))), append(work, string(rune('a'+i)))
	}
	if restarts, _ := play(work...); restarts != 100 {
		t.Errorf("100 new builds got %d restarts", restarts)
	}
	restarts, history := play(alternating...)
	if restarts != 2+budgetReturns {
		t.Errorf("100 alternating builds had %d restarts", restarts)
	}
	if OverBudget(history, "a", now.Add(budgetWindow+time.Second)) || OverBudget(append(history, instance.Event{Time: now, Asked: true}), "a", now) {
		t.Error("neither time nor an explicit restart renews the budget")
	}
}

func TestClaimIsReleasedAtMostOnceAndOnlyOnAnObservation(t *testing.T) {
	seed(t)
	rapid.Check(t, func(t *rapid.T) {
		p, releases, timeouts := Waiting, 0, 0
		for _, n := range rapid.SliceOf(rapid.SampledFrom([]ClaimEvent{SawReady, SawExit, SawNoLaunch, TimedOut})).Draw(t, "events") {
			next := p.On(n)
			if next == Released && p != Released {
				if releases++; n == TimedOut || n == SawReady && timeouts > 0 {
					t.Fatalf("released by %d after %d timeouts", n, timeouts)
				}
			}
			if n == TimedOut {
				timeouts++
			}
			if n == SawExit && next != Released || releases == 0 && timeouts >= 2 && next != Retained {
				t.Fatalf("%d led from %d to %d", n, p, next)
			}
			p = next
		}
		if releases > 1 || releases == 1 && p != Released {
			t.Fatalf("%d releases, ending in %d", releases, p)
		}
	})
}
