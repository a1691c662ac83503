package launchd

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
)

func TestEveryCallHasADeadline(t *testing.T) {
	env := launchdtest.Start(t, testenv.Bin("launchctl"), testenv.ShortDir(t))
	launchdtest.Scene(t, env, "hang", "kickstart")
	client, err := ConnectWith(t.Context(), Options{Program: launchdtest.Program(env), Env: env})
	if err != nil {
		t.Fatal(err)
	}
	client.options.Timeout = 100 * time.Millisecond
	if err := client.Kickstart(t.Context(), "toolctl-test.hung"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestLabelCannotWidenATarget(t *testing.T) {
	// There is no launchctl here to run, should the check ever fail.
	client := &Client{options: &Options{Program: filepath.Join(t.TempDir(), "absent")}, domain: "gui/7"}
	for _, label := range []string{"", "..", "a/b", "a b"} {
		if err := client.Bootout(t.Context(), label); err == nil || !strings.Contains(err.Error(), "not a valid label") {
			t.Errorf("Bootout(%q) = %v", label, err)
		}
	}
}
