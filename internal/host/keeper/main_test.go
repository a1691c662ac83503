package keeper

import (
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

func TestDirectoryBelongsToOneName(t *testing.T) {
	base := t.TempDir()
	for _, spec := range []toolctl.Spec{{Name: "web"}, {Name: "web-api"}, {Name: "web", Project: "/api"}, {Name: "web-api", Project: "/p"}} {
		spec.App, spec.Command = "test", []string{"true"}
		dir := instance.For(base, spec)
		launch, err := dir.Capture(spec.WithDefaults())
		if launch.Backend = instance.Detached; err == nil {
			err = dir.Make()
		}
		if err == nil {
			err = dir.WriteLaunch(launch, false)
		}
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range []string{"web", "web-api", "db"} {
			if got := belongsTo(dir, name); got != (name == spec.Name) {
				t.Errorf("%s belongs to %s: %v", spec.ID(), name, got)
			}
		}
	}
}
