package platform_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestNoReleaseIsBuiltLikeMacOS(t *testing.T) {
	for name, tags := range map[string]string{"packaging/build": "-tags ", "nix/package.nix": "tags = "} {
		recipe, err := os.ReadFile(filepath.Join(testenv.Root(), name))
		// Its own list of tags overrides one in the builder's GOFLAGS.
		if err != nil || !strings.Contains(string(recipe), tags) || strings.Contains(string(recipe), "likemacos") {
			t.Errorf("%s must name its build tags, without likemacos: %v", name, err)
		}
	}
}
