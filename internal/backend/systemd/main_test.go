package systemd

import (
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestMain(m *testing.M) {
	testenv.Main(m,
		testenv.Program{Name: "notifier", Package: "./units/testdata/notifier"},
	)
}
