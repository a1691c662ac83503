package plan

import (
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/backend"
)

func TestOverlapStartsFirstOrSaysWhyNot(t *testing.T) {
	t.Parallel()
	for why, change := range map[string]func(*Situation){
		"":                 func(*Situation) {},
		"too old":          func(s *Situation) { s.Overlap.KeeperObstacle = "too old" },
		"deleted socket":   func(s *Situation) { s.SocketLost = true },
		"needs a new unit": func(s *Situation) { s.Unit = backend.Unit{} },
		"a new unit":       func(s *Situation) { s.Outdated = true },
		"new unit":         func(s *Situation) { s.Overlap.UnitChanged = true },
	} {
		s := Situation{Unit: backend.Unit{Name: "u"}, Held: true, HolderUnit: "u", Restart: true, Overlap: Overlap{Wanted: true}}
		change(&s)
		p := Launch(s)
		overlaps := slices.Equal(p.Steps, []Step{{Op: StartBeside}, {Op: AwaitOldExit}})
		if overlaps != (why == "") || overlaps != (p.CannotOverlap == "") || !strings.Contains(p.CannotOverlap, why) {
			t.Errorf("%q: %+v", why, p)
		}
		if s.Overlap.Wanted = false; !overlaps && !slices.Equal(p.Steps, Launch(s).Steps) {
			t.Errorf("%q: the steps differ from those without overlap: %+v", why, p)
		}
	}
}
