package systemd

import (
	"errors"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestSystemdOperationsShareOneConnection(t *testing.T) {
	testenv.NeedSystemd(t)
	first, err1 := Connect(t.Context())
	second, err2 := Connect(t.Context())
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	if first.(*manager).units != second.(*manager).units {
		t.Error("each has a connection of its own")
	}
	first.Close()
	first.Close()
	if _, err := second.Inspect(t.Context(), "absent.service"); err != nil {
		t.Errorf("after the other's Close: %v", err)
	}
	second.Close()
	if _, err := second.Inspect(t.Context(), "absent.service"); err == nil {
		t.Error("the connection stays open without a user")
	}
}
