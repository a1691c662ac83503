package instance

import (
	"maps"
	"testing"

	"github.com/toolctl-dev/toolctl"
)

func TestLaterLaunchTakesOnlyNewNamesFromItsCaller(t *testing.T) {
	t.Setenv("KEPT", "first")
	first, err := Dir(t.TempDir()).Capture(toolctl.Spec{PassEnv: []string{"KEPT", "UNSET_AT_FIRST"}})
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"KEPT", "UNSET_AT_FIRST", "NEW"} {
		t.Setenv(name, "second")
	}
	second, err := first.For(toolctl.Spec{PassEnv: []string{"KEPT", "UNSET_AT_FIRST", "NEW"}})
	if want := map[string]string{"KEPT": "first", "NEW": "second"}; err != nil || !maps.Equal(second.Passed, want) {
		t.Errorf("got %v (%v), want %v", second.Passed, err, want)
	}
}
