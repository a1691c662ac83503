package registry

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Choice is a backend and the reason for it.
type Choice struct {
	Name string
	Why  string
	// Warning is set if the process will not outlive its caller's service or login.
	Warning string
	Manager backend.Manager
}

// AskedFor is the Why of a backend that the caller has named.
const AskedFor = "it was asked for"

// Wanted returns the backend that is asked for by name or by TOOLCTL_BACKEND,
// or "" if the table is to decide.
func Wanted(name string) (string, error) {
	switch name = cmp.Or(name, os.Getenv("TOOLCTL_BACKEND")); name {
	case "", "auto":
		return "", nil
	case Get(name).Name:
		return name, nil
	}
	return "", fmt.Errorf("the backend %q is not known; use detached, systemd or launchd", name)
}

// Choose picks the backend for a process that needs the given paths.
func (c *Connections) Choose(ctx context.Context, wanted string, paths ...string) (Choice, error) {
	wanted, err := Wanted(wanted)
	if err != nil {
		return Choice{}, err
	}
	choice := Choice{Name: wanted, Why: AskedFor}
	seen := situation{native: Native()}
	if seen.native == instance.Systemd {
		if seen.inService = InService(); !seen.inService {
			seen.login = systemd.CurrentLogin(ctx)
		}
	}
	if wanted == "" {
		manager, err := c.connect(ctx, seen.native, false)
		seen.answers = err == nil
		seen.outOfReach = seen.answers && !manager.Reaches(paths...)
		choice = decide(seen)
	}
	choice.Warning = cmp.Or(choice.Warning, logoutWarning(choice.Name, seen.login))
	if choice.Manager, err = c.connect(ctx, choice.Name, false); err != nil {
		return Choice{}, fmt.Errorf("%s is not available: %w; leave the choice to toolctl, or ask for detached", choice.Name, err)
	}
	return choice, nil
}

type situation struct {
	native     string // this system's manager
	answers    bool
	outOfReach bool // the manager cannot see the paths that the process needs
	inService  bool // the INVOCATION_ID gate: the caller belongs to a service
	login      systemd.Login
}

func decide(s situation) Choice {
	detached := Choice{Name: instance.Detached}
	if s.inService {
		detached.Warning = "the caller runs inside a systemd service, and no user manager can take the process, so it ends when that service does"
	}
	switch {
	case !s.answers:
		detached.Why = "no service manager answers"
	case s.outOfReach:
		detached.Why = "the service manager cannot reach its files"
	case s.inService:
		return Choice{Name: s.native, Why: "the caller runs inside a service, and a plain child would end with it"}
	case s.login.EndsManager && s.login.Remote && !s.login.KillsProcesses:
		detached.Why = "the user manager would end with this login"
	default:
		return Choice{Name: s.native, Why: "the service manager answers"}
	}
	return detached
}

// LogoutWarning returns the warning for a process that this login starts on a
// backend, if it will not outlive the login.
func LogoutWarning(ctx context.Context, name string) string {
	if Native() != instance.Systemd || InService() {
		return ""
	}
	return logoutWarning(name, systemd.CurrentLogin(ctx))
}

func logoutWarning(name string, login systemd.Login) string {
	switch {
	case name == instance.Systemd && login.EndsManager:
		return `the user manager and its daemons stop when you log out; to keep them running, run "loginctl enable-linger"`
	case name == instance.Detached && login.KillsProcesses:
		return `logind kills detached processes when you log out (KillUserProcesses=yes); to keep them running, run "loginctl enable-linger" and use the systemd backend`
	}
	return ""
}
