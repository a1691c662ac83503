package execute

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/observe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
)

func daemonIn(t *testing.T, base string, spec toolctl.Spec, opts Options) *Daemon {
	t.Helper()
	spec.App, spec.Command, opts.Keeper, opts.Logger = "test", []string{"true"}, "true", slog.New(slog.DiscardHandler)
	in, err := observe.New(instance.For(base, spec), spec, observe.Timeouts{})
	if err == nil {
		err = in.Dir.Make()
	}
	if err != nil {
		t.Fatal(err)
	}
	return New(in, opts)
}

// The stop-all waits for the operation of the daemon that needs this one.
func TestNeedDoesNotWaitForAStopOfAll(t *testing.T) {
	base := t.TempDir()
	db := daemonIn(t, base, toolctl.Spec{Name: "db"}, Options{})
	web := daemonIn(t, base, toolctl.Spec{Name: "web", Needs: []toolctl.Need{{Name: "db"}}},
		Options{Find: func(toolctl.Need) (*Daemon, error) { return db, nil }})
	held, err := lock.Try(instance.StopAllLock(base, "test"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = held.Release() }()
	if err := web.StartNeeds(t.Context(), Goal{nested: true}); !errors.Is(err, errStoppingAll) || errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v, want a refusal at once", err)
	}
}
