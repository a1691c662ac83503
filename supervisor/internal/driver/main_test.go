package driver

import (
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testenv"
)

func TestMain(m *testing.M) {
	testenv.Main(m,
		testenv.Program{Name: "notifier", Package: "./internal/systemd/testdata/notifier"},
		testenv.Program{Name: "launchctl", Package: "./internal/testenv/launchctl"},
	)
}
