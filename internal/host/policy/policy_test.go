package policy

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	m.Run()
}

var (
	epoch   = time.Unix(1e9, 0)
	errSick = errors.New("sick")
	spec    = toolctl.Spec{StartTimeout: 30 * time.Second, StopTimeout: 10 * time.Second, Watchdog: 4 * time.Second, Idle: time.Minute, Health: toolctl.Health{Failures: 2}}

	ready   = Event{Kind: Ready}
	timer   = Event{Kind: Timer}
	ping    = Event{Kind: WatchdogPing}
	healthy = Event{Kind: HealthChecked}
	sick    = Event{Kind: HealthChecked, Err: errSick}
)

func exited(code int) Event { return Event{Kind: Exited, Exit: proc.Exit{Code: code}} }

// play applies events, each Timer at its deadline, and returns the published states.
func play(r *Run, events ...Event) (states string) {
	now := epoch
	for _, e := range events {
		if e.Kind == Timer {
			now = r.Deadline()
		}
		states += " " + string(r.Apply(e, now).State)
	}
	return strings.Join(strings.Fields(states), " ")
}

func TestRun(t *testing.T) {
	for name, c := range map[string]struct {
		events []Event
		states string
		kind   OutcomeKind
		cause  string
	}{
		"ready once":                 {[]Event{ready, ready}, "ready", Running, ""},
		"start timeout":              {[]Event{ping, timer, ready}, "", Failed, "not ready within 30s"},
		"early exit":                 {[]Event{exited(3)}, "", Failed, "status 3 before it was ready"},
		"early success":              {[]Event{exited(0)}, "", Failed, "a daemon keeps running"},
		"early fork":                 {[]Event{{Kind: Exited, Orphans: true}}, "", Failed, "forked into the background"},
		"late fork":                  {[]Event{ready, {Kind: Exited, Orphans: true}}, "ready", Finished, "left processes behind"},
		"finished":                   {[]Event{ready, exited(0)}, "ready", Finished, "status 0"},
		"killed":                     {[]Event{ready, {Kind: Exited, Exit: proc.Exit{Signal: syscall.SIGKILL}}}, "ready", Killed, "SIGKILL"},
		"crashed":                    {[]Event{ready, {Kind: Exited, Exit: proc.Exit{Signal: syscall.SIGSEGV}}}, "ready", Failed, "SIGSEGV"},
		"health recovers":            {[]Event{ready, sick, healthy, sick}, "ready degraded ready degraded", Running, ""},
		"health fails":               {[]Event{ready, sick, sick}, "ready degraded", Failed, "2 health checks in a row: sick"},
		"watchdog recovers":          {[]Event{ready, timer, timer, timer, ping, timer}, "ready degraded ready", Running, ""},
		"watchdog expires":           {[]Event{ready, timer, timer, timer, timer}, "ready degraded", Failed, "no WATCHDOG=1 for 4s"},
		"a ping does not heal":       {[]Event{ready, sick, timer, timer, timer, ping}, "ready degraded", Running, ""},
		"health does not ping":       {[]Event{ready, timer, timer, timer, sick, healthy}, "ready degraded", Running, ""},
		"continued while unhealthy":  {[]Event{ready, {Kind: Suspended}, sick, {Kind: Continued}}, "ready unresponsive degraded", Running, ""},
		"idle":                       {[]Event{ready, {Kind: Idle}}, "ready", Stopped, "idle for 1m0s"},
		"idle just as it crashes":    {[]Event{ready, exited(1), {Kind: Idle}}, "ready", Stopped, "status 1"},
		"the first cause is the one": {[]Event{ready, {Kind: StopRequested, Err: errSick}, exited(1)}, "ready", Stopped, "sick"},
	} {
		r := NewRun(spec, epoch)
		if states := play(&r, c.events...); states != c.states || r.Outcome.Kind != c.kind || !strings.Contains(fmt.Sprint(r.Outcome.Cause), c.cause) {
			t.Errorf("%s: states %q, outcome %+v", name, states, r.Outcome)
		}
	}
}

func TestSleepOfTheMachineCostsTheWatchdogOneQuarter(t *testing.T) {
	r := NewRun(spec, epoch)
	r.Apply(ready, epoch)
	if action := r.Apply(timer, epoch.Add(time.Hour)); action != (Action{}) {
		t.Fatalf("%+v", action)
	}
}

// delays returns the pauses after runs that all end alike, up to a hundred.
func delays(r Retry, end Outcome) (all []time.Duration) {
	for end.Cause = errSick; len(all) < 100; {
		next := r.Next(end, false)
		if !next.Again {
			break
		}
		all = append(all, next.Delay)
	}
	return all
}

func TestBackoff(t *testing.T) {
	const ms = time.Millisecond
	quick := []time.Duration{0, 100 * ms, 200 * ms, 400 * ms, 800 * ms, 1600 * ms}
	if got := delays(Retry{}, Outcome{Kind: Failed}); !slices.Equal(got, quick) {
		t.Errorf("failures: %v", got)
	}
	if got := delays(Retry{}, Outcome{Kind: Killed, WasReady: true}); len(got) != 48 || got[7] != 0 || got[8] != 100*ms {
		t.Errorf("kills: %v", got)
	}
	if got := delays(Retry{}, Outcome{Kind: Failed, WasReady: true, Uptime: stableUptime}); len(got) != 100 || slices.Max(got) != 0 {
		t.Errorf("stable runs: %v", got)
	}
	slow := NewRun(spec, epoch)
	slow.Apply(exited(1), epoch.Add(2*stableUptime))
	if got := delays(Retry{}, slow.Outcome); !slices.Equal(got, quick) {
		t.Errorf("starts that fail slowly: %v", got)
	}
}

func TestRestartSettings(t *testing.T) {
	for restart, want := range map[toolctl.RestartPolicy]string{ // after stopped, finished, failed, killed, lost socket
		toolctl.RestartOnFailure: "stop stop again again again",
		toolctl.RestartAlways:    "stop again again again again",
		toolctl.RestartNever:     "stop stop fail fail again",
	} {
		var got []string
		for kind := Stopped; kind <= LostSocket; kind++ {
			r, word := Retry{Restart: restart}, "stop"
			if next := r.Next(Outcome{Kind: kind, Cause: errSick, WasReady: true}, false); next.Again {
				word = "again"
			} else if next.Err != nil {
				word = "fail"
			}
			got = append(got, word)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: %v", restart, got)
		}
	}
	if next := (&Retry{Restart: toolctl.RestartAlways, Awaited: true}).Next(Outcome{Kind: Failed, Cause: errSick}, true); next.Again || !errors.Is(next.Err, errSick) {
		t.Errorf("a start that someone waits for: %+v", next)
	}
	if next := new(Retry).Next(Outcome{Kind: Finished, WasReady: true}, true); !next.Again {
		t.Errorf("a connection waits: %+v", next)
	}
}

func TestAnyEventsKeepTheRunConsistent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, now, ends := NewRun(spec, epoch), epoch, 0
		for range 40 {
			e := rapid.SampledFrom([]Event{ready, ready, timer, timer, timer, ping, healthy, sick, {Kind: Suspended}, {Kind: Continued}, exited(1),
				{Kind: Reloading}, {Kind: Reloaded}, {Kind: Stopping}, {Kind: Extend, Time: time.Second}}).Draw(t, "event")
			now = now.Add(time.Duration(rapid.IntRange(0, 2000).Draw(t, "ms")) * time.Millisecond)
			before := r
			action := r.Apply(e, now)
			if action.End {
				ends++
			}
			switch over := r.Outcome.Kind != Running; {
			case over != (ends == 1) || over && r.Outcome.Cause == nil:
				t.Fatalf("%d ends, and the outcome %+v", ends, r.Outcome)
			case before.Outcome.Kind != Running && (action != Action{} || r.Outcome != before.Outcome):
				t.Fatalf("%+v after the end", action)
			case (action.State != "") != (r.State != before.State):
				t.Fatalf("%+v from %s to %s", action, before.State, r.State)
			case before.State == instance.Starting && r.State != instance.Starting && e.Kind != Ready:
				t.Fatalf("it is %s without having been ready", r.State)
			case !over && r.Deadline().IsZero():
				t.Fatal("nothing bounds the run")
			case e.Kind == Timer && now.Before(before.Deadline()) && action != Action{}:
				t.Fatalf("an early timer gave %+v", action)
			}
		}
	})
}

func TestAnyRunsThatAreNeverStableEndInFailure(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, last := Retry{Restart: toolctl.RestartOnFailure}, time.Duration(0)
		for range quickTries*failureScore + 1 {
			kind := rapid.SampledFrom([]OutcomeKind{Failed, Killed, LostSocket}).Draw(t, "kind")
			uptime := time.Duration(rapid.Int64Range(0, int64(stableUptime)-1).Draw(t, "uptime"))
			next := r.Next(Outcome{Kind: kind, Cause: errSick, WasReady: true, Uptime: uptime}, false)
			if errors.Is(next.Err, errSick) {
				return
			} else if !next.Again || next.Delay < last {
				t.Fatalf("%+v after a pause of %s", next, last)
			}
			last = next.Delay
		}
		t.Fatal("it is still retried")
	})
}

func TestMessagesMoveTheStateAndTheDeadline(t *testing.T) {
	extend := Event{Kind: Extend, Time: time.Hour}
	reloading, reloaded, stopping := Event{Kind: Reloading}, Event{Kind: Reloaded}, Event{Kind: Stopping}
	noWatchdog, stop := Event{Kind: WatchdogPeriod}, Event{Kind: StopRequested, Err: errSick}
	for name, c := range map[string]struct {
		events   []Event
		states   string
		deadline time.Duration // zero is none
		cause    string
	}{
		"a start is extended":        {[]Event{extend}, "", time.Hour, ""},
		"but never shortened":        {[]Event{{Kind: Extend, Time: time.Second}}, "", 30 * time.Second, ""},
		"until the extra time ends":  {[]Event{extend, timer}, "", 0, "the extra time that it asked for"},
		"extra time is for a phase":  {[]Event{extend, ready}, "ready", time.Second, ""},
		"the watchdog is extended":   {[]Event{ready, extend}, "ready", time.Hour, ""},
		"a stop has its timeout":     {[]Event{extend, stop, {Kind: Signalled}}, "", 10 * time.Second, "sick"},
		"and is extended":            {[]Event{stop, {Kind: Signalled}, exited(0), extend}, "", time.Hour, "sick"},
		"a new period":               {[]Event{{Kind: WatchdogPeriod, Time: time.Minute}, ready}, "ready", 15 * time.Second, ""},
		"no period":                  {[]Event{ready, timer, timer, timer, noWatchdog}, "ready degraded ready", 0, ""},
		"a reload":                   {[]Event{reloading, noWatchdog, ready, reloading, reloaded}, "ready reloading ready", 0, ""},
		"a reload that never ends":   {[]Event{noWatchdog, ready, reloading, timer}, "ready reloading ready", 0, ""},
		"a reload has its watchdog":  {[]Event{ready, reloading, timer, timer, timer, timer}, "ready reloading degraded", 0, "WATCHDOG=1"},
		"stopping ends the checks":   {[]Event{ready, stopping, sick, sick, ping, reloading}, "ready stopping", 10 * time.Second, ""},
		"stopping has its timeout":   {[]Event{ready, stopping, timer}, "ready stopping", 0, "raise stop_timeout"},
		"a reported error is a part": {[]Event{{Kind: Reported, Err: errSick}, exited(1)}, "", 0, "(it reported sick)"},
	} {
		r := NewRun(spec, epoch)
		states := play(&r, c.events...)
		if states != c.states || !r.Deadline().Equal(after(epoch, c.deadline)) || (c.cause == "") != (r.Outcome.Cause == nil) || !strings.Contains(fmt.Sprint(r.Outcome.Cause), c.cause) {
			t.Errorf("%s: states %q, deadline %s, outcome %+v", name, states, r.Deadline().Sub(epoch), r.Outcome)
		}
	}
}

func TestRetries(t *testing.T) {
	for retries, want := range map[toolctl.Retries]int{toolctl.RetriesNone: 0, 1: 1, 0: 6, 9: 9, toolctl.RetriesForever: 100} {
		if got := delays(Retry{Retries: retries}, Outcome{Kind: Failed}); len(got) != want {
			t.Errorf("retries %d: %v", retries, got)
		}
	}
	const ms = time.Millisecond
	got := delays(Retry{Retries: toolctl.RetriesForever}, Outcome{Kind: Failed})
	if !slices.Equal(got[5:11], []time.Duration{1600 * ms, 3200 * ms, 6400 * ms, 12800 * ms, 25600 * ms, longestPause}) || got[99] != longestPause {
		t.Errorf("the pauses are %v", got)
	}
	if got := delays(Retry{}, Outcome{Kind: Failed, Reset: true}); len(got) != 100 {
		t.Errorf("after RESTART_RESET=1: %v", got)
	}
}

func TestAnyRunsAreRetriedForeverAtABoundedPace(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := Retry{Restart: toolctl.RestartAlways, Retries: toolctl.RetriesForever}
		for i := range 100 {
			kind := rapid.SampledFrom([]OutcomeKind{Finished, Failed, Killed, LostSocket}).Draw(t, "kind")
			next := r.Next(Outcome{Kind: kind, Cause: errSick}, false)
			if !next.Again || next.Delay > longestPause || i >= failureScore && next.Delay == 0 || next.Slow != (next.Delay > 2*time.Second) {
				t.Fatalf("run %d: %+v", i, next)
			}
		}
	})
}
