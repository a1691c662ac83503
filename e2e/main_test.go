// Package e2e tests the guarantees through the toolctl binary and the public
// libraries, with real processes, on every backend.
package e2e

import (
	"flag"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more of them fit than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	testenv.Main(m, append(releasedPrograms(),
		testenv.Program{Name: "toolctl", Package: "./cmd/toolctl"},
		testenv.Program{Name: "witness", Package: "./testdata/witness"},
		testenv.Program{Name: "witness2", Package: "./testdata/witness", Flags: []string{"-ldflags=-X main.build=2"}},
		testenv.Program{Name: "launchctl", Package: "./internal/testing/testenv/launchctl"},
	)...)
}
