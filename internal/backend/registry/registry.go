// Package registry holds the table that says what runs a process.
package registry

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"runtime"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Choice is a backend and the reason for it.
type Choice struct {
	Name string
	Why  string
	// Warning is set if the process will not outlive its caller's service.
	Warning string
	// Manager is nil for the detached backend. The caller closes it.
	Manager backend.Manager
}

// Wanted returns the backend that is asked for by name or by TOOLCTL_BACKEND,
// or "" if the table is to decide.
func Wanted(name string) (string, error) {
	switch name = cmp.Or(name, os.Getenv("TOOLCTL_BACKEND")); name {
	case "", instance.Detached, instance.Systemd, instance.Launchd:
		return name, nil
	case "auto":
		return "", nil
	}
	return "", fmt.Errorf("the backend %q is not known; use detached, systemd or launchd", name)
}

// Connect reaches the manager of a backend other than the detached one.
func Connect(ctx context.Context, name string) (backend.Manager, error) {
	if name == instance.Launchd {
		return launchd.Connect(ctx)
	}
	return systemd.Connect(ctx)
}

// Choose picks the backend for a process that needs the given paths.
func Choose(ctx context.Context, wanted string, paths ...string) (Choice, error) {
	wanted, err := Wanted(wanted)
	switch {
	case err != nil:
		return Choice{}, err
	case wanted == instance.Detached:
		return Choice{Name: wanted, Why: "it was asked for"}, nil
	case wanted != "":
		manager, err := Connect(ctx, wanted)
		if err != nil {
			return Choice{}, fmt.Errorf("the %s backend cannot be had: %w; leave the choice to toolctl, or ask for detached", wanted, err)
		}
		return Choice{Name: wanted, Why: "it was asked for", Manager: manager}, nil
	}

	seen := situation{native: instance.Systemd}
	if runtime.GOOS == "darwin" {
		seen.native = instance.Launchd
	}
	manager, err := Connect(ctx, seen.native)
	seen.answers = err == nil
	seen.outOfReach = seen.answers && !manager.Reaches(paths...)
	if seen.native == instance.Systemd {
		seen.gate = systemd.InService()
		seen.endsWithLogin = seen.answers && !seen.gate && systemd.EndsWithLogin()
	}
	choice := decide(seen)
	if choice.Name != instance.Detached {
		choice.Manager = manager
	} else if seen.answers {
		manager.Close()
	}
	return choice, nil
}

type situation struct {
	native        string // this system's manager
	answers       bool
	outOfReach    bool // of the manager: the paths that the process needs
	gate          bool // the caller belongs to a service
	endsWithLogin bool
}

func decide(s situation) Choice {
	detached := Choice{Name: instance.Detached}
	if s.gate {
		detached.Warning = "the caller runs inside a systemd service, and no user manager can take the process, so it ends when that service does"
	}
	switch {
	case !s.answers:
		detached.Why = "no service manager answers"
	case s.outOfReach:
		detached.Why = "the service manager cannot reach its files"
	case s.gate:
		return Choice{Name: s.native, Why: "the caller runs inside a service, and a plain child would end with it"}
	case s.endsWithLogin:
		detached.Why = "the user manager would end with this login"
	default:
		return Choice{Name: s.native, Why: "the service manager answers"}
	}
	return detached
}
