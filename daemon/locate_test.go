package daemon

import (
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

func TestRunByHandLeavesAUnitsLaunchAlone(t *testing.T) {
	cfg := Config{Spec: toolctl.Spec{App: "test", Name: "d"}, StateDir: t.TempDir()}
	first, err := locate(cfg)
	if err != nil || !first.Fresh {
		t.Fatalf("the first run would not store its launch: %v", err)
	}
	first.Launch.Backend = instance.Systemd
	if err := first.Dir.Make(); err != nil {
		t.Fatal(err)
	}
	if err := first.Dir.WriteLaunch(first.Launch, false); err != nil {
		t.Fatal(err)
	}
	if second, err := locate(cfg); err != nil || second.Fresh {
		t.Fatalf("it would replace the unit's launch: %v", err)
	}
}
