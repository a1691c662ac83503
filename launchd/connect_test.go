package launchd_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/launchd"
)

func TestClient(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, dir := t.Context(), testenv.ShortDir(t)
	for _, variable := range launchdtest.Start(t, testenv.Bin("launchctl"), dir) {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	client, err := launchd.Connect(ctx)
	must(err)
	label, path := "toolctl-test."+filepath.Base(dir), filepath.Join(dir, "job.plist")
	t.Cleanup(func() { must(client.Bootout(context.Background(), label)) })
	running := func(afterExit string) {
		t.Helper()
		testenv.Eventually(t, "a process", func() error {
			status, err := client.Print(ctx, label)
			if err == nil && (status.State != "running" || status.PID == 0 || status.Path != path || status.Exit != afterExit) {
				err = fmt.Errorf("it is %+v", status)
			}
			return err
		})
	}

	content, err := launchd.Render(launchd.Job{Label: label, Argv: []string{"/bin/sh", "-c", "exec sleep 600"}})
	must(err)
	must(os.WriteFile(path, content, 0o600))
	must(client.Enable(ctx, label))
	must(client.Bootstrap(ctx, path))
	must(client.Kickstart(ctx, label))
	running("")
	must(client.Kill(ctx, label, syscall.SIGKILL))
	running("was killed by SIGKILL")
	must(client.Bootout(ctx, label))
	if _, err := client.Print(ctx, label); !errors.Is(err, launchd.ErrNotLoaded) {
		t.Errorf("after the bootout: %v", err)
	}
}
