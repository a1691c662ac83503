package plan

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

var (
	managed  = backend.Capabilities{Units: true}
	twoSteps = backend.Capabilities{Units: true, RestartsInTwoSteps: true}
	oldUnit  = backend.Unit{Backend: "b", Name: "old"}
	newUnit  = backend.Unit{Backend: "b", Name: "new"}
	onlyOld  = []backend.Unit{oldUnit}
)

// show leaves out the steps that every launch has.
func show(p Plan) string {
	var steps []string
	for _, step := range p.Steps {
		if step.Op != Prepare && step.Op != StoreLaunch {
			steps = append(steps, strings.TrimSpace(string(step.Op)+" "+step.Unit.Name))
		}
	}
	return strings.TrimSpace(strings.Join(steps, ", ") + " " + p.Unit.Name)
}

func running(change func(*Situation)) Situation {
	s := Situation{Can: managed, Unit: oldUnit, NewUnit: newUnit, Units: onlyOld, Held: true, HolderUnit: "old", Restart: true}
	change(&s)
	return s
}

func TestLaunch(t *testing.T) {
	for name, c := range map[string]struct {
		Situation
		want string
	}{
		"detached":         {Situation{}, "create unit"},
		"detached, lazy":   {Situation{Lazy: true}, "create unit"},
		"detached restart": {Situation{Held: true, HolderListens: true, Restart: true}, "capture, take sockets, note restart, stop holder, create unit"},
		"transient":        {Situation{Can: managed, NewUnit: newUnit}, "create unit new"},
		"transient, lazy":  {Situation{Can: managed, NewUnit: newUnit, Lazy: true}, "arm new"},
		"installed":        {Situation{Can: managed, Unit: oldUnit, Units: onlyOld, Installed: true}, "start unit old"},
		"in place":         {running(func(*Situation) {}), "capture, note restart, restart unit old"},
		"from inside":      {running(func(s *Situation) { s.Can, s.CallerInside = twoSteps, true }), "capture, note restart, exit to restart old"},
		"another shape":    {running(func(s *Situation) { s.Unit = backend.Unit{} }), "capture, note restart, stop unit old, stop holder, create unit new"},
		"outdated files":   {running(func(s *Situation) { s.Installed, s.Outdated = true, true }), "capture, note restart, write units, restart unit old"},
		"when idle":        {running(func(s *Situation) { s.IfIdle = true }), "capture, stop if idle, note restart, stop unit old, stop holder, create unit new"},
		"when idle, armed": {running(func(s *Situation) { s.IfIdle, s.Armed = true, true }), "capture, stop if idle, note restart, stop holder, start unit old"},
		"a lost socket":    {running(func(s *Situation) { s.Installed, s.SocketLost = true, true }), "capture, note restart, stop unit old, stop holder, start unit old"},
	} {
		if got := show(Launch(c.Situation)); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func TestInstall(t *testing.T) {
	inUnit := running(func(s *Situation) { s.Installed = true })
	const kept, restarted = "keep running old", "capture, note restart, restart unit old"
	for name, c := range map[string]struct {
		Installed
		want string
	}{
		"unchanged":           {Installed{Situation: inUnit, Serving: true}, kept},
		"stale":               {Installed{Situation: inUnit, Serving: true, Decision: Replace}, restarted},
		"rewritten":           {Installed{Situation: inUnit, Serving: true, Rewritten: true}, restarted},
		"rewritten, reported": {Installed{Situation: inUnit, Serving: true, Rewritten: true, Decision: Report}, kept},
		"disarmed":            {Installed{Situation: inUnit, Serving: true, Disarmed: true}, restarted},
		"running detached": {
			Installed{Situation: running(func(s *Situation) { s.Installed, s.HolderUnit = true, "" }), Serving: true},
			"capture, note restart, stop holder, start unit old",
		},
	} {
		if got := show(Install(c.Installed)); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func TestNext(t *testing.T) {
	for name, c := range map[string]struct {
		Progress
		want Move
	}{
		"stopped":                   {Progress{}, Spawn},
		"stopped, only if stale":    {Progress{Renew: IfStale}, Skip},
		"failed before this call":   {Progress{Held: true, State: instance.Failed}, Spawn},
		"failed in this call":       {Progress{Held: true, State: instance.Failed, Launched: true}, Fail},
		"a restart":                 {Progress{Renew: Always, Held: true, Same: true, State: instance.Ready}, Restart},
		"restarted by another call": {Progress{Renew: Always, Held: true, State: instance.Ready}, Judge},
		"silent":                    {Progress{Held: true, State: instance.Unresponsive}, AwaitResponse},
		"silent, to restart":        {Progress{Renew: Always, Held: true, State: instance.Unresponsive}, Restart},
		"listening":                 {Progress{Held: true, State: instance.Listening}, Wake},
		"stopping":                  {Progress{Held: true, State: instance.Stopping}, AwaitChange},
		"degraded":                  {Progress{Held: true, State: instance.Degraded}, Judge},
	} {
		if got := Next(c.Progress); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func drawSituation(t *rapid.T) Situation {
	yes := func(label string) bool { return rapid.Bool().Draw(t, label) }
	s := Situation{Held: yes("held"), Lazy: yes("lazy"), CallerInside: yes("inside")}
	s.Restart = s.Held && yes("restart")
	s.IfIdle = s.Restart && yes("if idle")
	if yes("old unit") {
		s.Units = onlyOld
	}
	if s.Held && s.Units != nil && yes("holder in unit") {
		s.HolderUnit = oldUnit.Name
	}
	s.HolderListens = s.Held && s.HolderUnit == "" && yes("holder listens")
	if s.Can.Units = yes("units"); s.Can.Units {
		s.NewUnit, s.Can.RestartsInTwoSteps = newUnit, yes("two steps")
		if s.Units != nil && yes("reusable") {
			s.Unit, s.Installed, s.Armed, s.SocketLost = oldUnit, yes("installed"), yes("armed"), yes("lost")
			s.Outdated = s.Installed && yes("outdated")
		}
	}
	return s
}

func TestEveryPlanKeepsTheGuarantees(t *testing.T) {
	seed(t)
	rapid.Check(t, func(t *rapid.T) {
		s := drawSituation(t)
		p := Launch(s)
		holder, units, changed, stored := s.Held, slices.Clone(s.Units), false, false
		for i, step := range p.Steps {
			switch step.Op {
			case Capture, Prepare, TakeSockets, StopIfIdle:
				if changed {
					t.Fatalf("%q comes after the old daemon was disturbed: %s", step.Op, show(p))
				}
			case NoteRestart, WriteUnits:
				changed = true
			case StopUnit:
				changed, units = true, slices.DeleteFunc(units, func(u backend.Unit) bool { return u == step.Unit })
			case StopHolder:
				changed, holder = true, false
			case StoreLaunch:
				changed, stored = true, true
			default:
				inPlace := step.Op == RestartUnit || step.Op == ExitAndWait
				switch {
				case i != len(p.Steps)-1 || !stored:
					t.Fatalf("the launch is not last, or not stored: %s", show(p))
				case holder != inPlace || inPlace && s.HolderUnit != p.Unit.Name:
					t.Fatalf("two daemons would run: %s", show(p))
				case slices.ContainsFunc(units, func(u backend.Unit) bool { return u != p.Unit }):
					t.Fatalf("an old unit is left: %s", show(p))
				case s.Installed && p.Unit != s.Unit:
					t.Fatalf("it leaves its installed unit: %s", show(p))
				}
				return
			}
		}
		t.Fatalf("nothing is launched: %s", show(p))
	})
}
