package supervisor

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

func at(version string, major, minor int) build {
	return build{toolctl.Contract{Major: major, Minor: minor}, version}
}

func TestDecide(t *testing.T) {
	for name, c := range map[string]struct {
		facts
		want decision
	}{
		"fresh":                      {facts{}, adoptIt},
		"fresh but of another build": {facts{client: at("2.0.0", 1, 0), daemon: at("1.0.0", 1, 3)}, adoptIt},
		"stale":                      {facts{stale: true}, restartIt},
		"stale, to report":           {facts{stale: true, policy: toolctl.StaleReport, explicit: true}, reportIt},
		"stale and idle":             {facts{stale: true, policy: toolctl.StaleWhenIdle}, restartIt},
		"stale and in use":           {facts{stale: true, policy: toolctl.StaleWhenIdle, busy: true}, reportIt},
		"stale but newer":            {facts{stale: true, client: at("1.9.0", 0, 0), daemon: at("v1.10.0", 0, 0)}, reportIt},
		"a rollback":                 {facts{stale: true, explicit: true, client: at("1.9.0", 0, 0), daemon: at("1.10.0", 0, 0)}, restartIt},
		"versions without order":     {facts{stale: true, client: at("dev", 0, 0), daemon: at("1.0.0", 0, 0)}, restartIt},
		"stale after a restart":      {facts{stale: true, restarted: true}, reportIt},
		"stale at war":               {facts{stale: true, war: true}, reportIt},
		"an older minor":             {facts{client: at("", 1, 2), daemon: at("", 1, 1)}, restartIt},
		"a newer major":              {facts{client: at("", 1, 0), daemon: at("", 2, 0)}, refuseIt},
		"an older major, to report":  {facts{client: at("", 2, 0), daemon: at("", 1, 0), policy: toolctl.StaleReport}, refuseIt},
		"a client without contract":  {facts{daemon: at("", 7, 0)}, adoptIt},
	} {
		c.running = true
		if got, _ := decide(c.facts); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
	if got, _ := decide(facts{}); got != spawnIt {
		t.Errorf("not running: got %d", got)
	}
}

func TestDecisionsKeepTheirPromises(t *testing.T) {
	seed(t)
	builds := rapid.Custom(func(t *rapid.T) build {
		return at(rapid.SampledFrom([]string{"", "dev", "1.0.0", "2.0.0"}).Draw(t, "version"), rapid.IntRange(0, 2).Draw(t, "major"), rapid.IntRange(0, 1).Draw(t, "minor"))
	})
	rapid.Check(t, func(t *rapid.T) {
		yes := func(label string) bool { return rapid.Bool().Draw(t, label) }
		f := facts{
			running: true, client: builds.Draw(t, "client"), daemon: builds.Draw(t, "daemon"),
			policy: rapid.SampledFrom([]toolctl.StalePolicy{toolctl.StaleRestart, toolctl.StaleWhenIdle, toolctl.StaleReport}).Draw(t, "policy"),
			stale:  yes("stale"), busy: yes("busy"), explicit: yes("explicit"), restarted: yes("restarted"), war: yes("war"),
		}
		got, obstacle := decide(f)
		serves := f.client.contract == toolctl.Contract{} || f.daemon.contract.Serves(f.client.contract)
		switch {
		case (got == adoptIt || got == reportIt) && !serves:
			t.Fatal("it adopts a daemon that cannot serve")
		case got == restartIt && (f.restarted || serves && !f.stale):
			t.Fatal("it restarts twice, or for nothing")
		case got == restartIt && !f.explicit && f.daemon.version == "2.0.0" && f.client.version == "1.0.0":
			t.Fatal("it downgrades unasked")
		case (got == reportIt || got == refuseIt) != (obstacle != ""):
			t.Fatalf("the decision %d has the obstacle %q", got, obstacle)
		}
	})
}

func TestBudgetEndsAWarAndSparesADeveloper(t *testing.T) {
	now := time.Now()
	play := func(keys ...string) (restarts int, history []instance.Event) {
		running := "first"
		for _, key := range keys {
			if key != running && !atWar(history, key, now) {
				history = append(history, instance.Event{Time: now, Asked: true, From: running, To: key})
				running = key
			}
		}
		return len(history), history
	}
	var war, work []string
	for i := range 100 {
		war, work = append(war, string(rune('a'+i%2))), append(work, string(rune('a'+i)))
	}
	if restarts, _ := play(work...); restarts != 100 {
		t.Errorf("100 new builds got %d restarts", restarts)
	}
	restarts, history := play(war...)
	if restarts != 2+warReturns {
		t.Errorf("a war of 100 rounds had %d restarts", restarts)
	}
	if atWar(history, "a", now.Add(warWindow+time.Second)) || atWar(append(history, instance.Event{Time: now, Asked: true}), "a", now) {
		t.Error("neither time nor an explicit restart renews the budget")
	}
}

func TestClaimIsReleasedAtMostOnceAndOnlyOnAnObservation(t *testing.T) {
	seed(t)
	rapid.Check(t, func(t *rapid.T) {
		p, releases, timeouts := waiting, 0, 0
		for _, n := range rapid.SliceOf(rapid.SampledFrom([]news{sawReady, sawExit, sawNoLaunch, timedOut})).Draw(t, "news") {
			next := p.on(n)
			if next == released && p != released {
				if releases++; n == timedOut || n == sawReady && timeouts > 0 {
					t.Fatalf("released by %d after %d timeouts", n, timeouts)
				}
			}
			if n == timedOut {
				timeouts++
			}
			if n == sawExit && next != released || releases == 0 && timeouts >= 2 && next != retained {
				t.Fatalf("%d led from %d to %d", n, p, next)
			}
			p = next
		}
		if releases > 1 || releases == 1 && p != released {
			t.Fatalf("%d releases, ending in %d", releases, p)
		}
	})
}
