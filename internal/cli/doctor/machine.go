package doctor

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/launchd"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
	"github.com/toolctl-dev/toolctl/units"
)

const withoutManager = "start works without it, and install does not"

func (e *examination) manager(ctx context.Context) {
	if runtime.GOOS == "darwin" {
		e.launchd(ctx)
		return
	}
	manager, err := units.Connect(ctx)
	if err != nil {
		if _, absent := os.Stat("/run/systemd/system"); absent != nil {
			e.found("manager", OK, "", "this machine does not run systemd; %s", withoutManager)
		} else {
			e.found("manager", Warning, "loginctl enable-linger", "no user manager answers (%v); %s", err, withoutManager)
		}
		return
	}
	defer manager.Close()
	e.found("manager", OK, "", "the systemd user manager answers")
	if dir := manager.RuntimeDir(); exists(filepath.Join(dir, "bus")) {
		e.found("bus", OK, "", "the user bus is at %s/bus", dir)
	} else {
		e.found("bus", OK, "", "there is no user bus; toolctl reaches the manager without one")
	}
	if systemd.Lingers() {
		e.found("linger", OK, "", "units keep running after the last logout")
	} else {
		e.found("linger", Warning, "loginctl enable-linger", "units end at the last logout, and do not start at boot")
	}
	e.managerPID = manager.PID()
	e.units(ctx, manager)
	for _, d := range e.Daemons {
		e.unitEnvironment(ctx, manager, d)
	}
}

func (e *examination) launchd(ctx context.Context) {
	client, err := launchd.Connect(ctx)
	if err != nil {
		e.found("manager", Warning, `launchctl print "gui/$(id -u)"`, "launchd has no domain for this user (%v); %s", err, withoutManager)
		return
	}
	e.found("manager", OK, "", "launchd answers in %s", client.Domain())
	dir := filepath.Join(files.Home(), "Library", "LaunchAgents")
	for _, name := range matching(dir, e.App+".*.plist") {
		if label := strings.TrimSuffix(name, ".plist"); !e.knows(label) && e.ListErr == nil {
			fix := text.Shell("launchctl", "bootout", client.Domain()+"/"+label) + "; " + text.Shell("rm", filepath.Join(dir, name))
			e.found("units", Warning, fix, "%s belongs to no daemon that is known here", label)
		}
	}
}

// units looks for those that no daemon accounts for. A known daemon's own status
// says whether its unit has failed.
func (e *examination) units(ctx context.Context, manager *units.Manager) {
	pattern := e.App + "-*.service"
	names, err := manager.List(ctx, pattern)
	if err != nil {
		e.found("units", Problem, "systemctl --user status", "the manager does not list its units: %v", err)
		return
	}
	config, _ := os.UserConfigDir() // without it there are no files to find
	dir := filepath.Join(config, "systemd", "user")
	names = append(names, matching(dir, pattern)...)
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		status, sockets, err := manager.Inspect(ctx, name)
		if err != nil || e.knows(name) || e.ListErr != nil || status.Load == "not-found" && status.Active == "inactive" {
			continue
		}
		group := []string{name}
		for _, socket := range sockets {
			group = append(group, socket.Unit)
		}
		switch state := status.Instance; {
		case status.Active == "failed":
			e.found("units", Problem, text.Shell("systemctl", "--user", "reset-failed", name), "%s has failed: it %s", name, cmp.Or(status.Exit, "could not be started"))
		case state != "" && exists(state): // it has another state directory
		case exists(filepath.Join(dir, name)):
			remove := []string{"rm"}
			for _, unit := range group {
				remove = append(remove, filepath.Join(dir, unit))
			}
			fix := "systemctl --user disable --now " + text.Shell(group...) + " && " + text.Shell(remove...) + " && systemctl --user daemon-reload"
			e.found("units", Warning, fix, "%s belongs to no daemon that is known here", name)
		case state != "":
			e.found("units", Warning, "systemctl --user stop "+text.Shell(group...), "the state directory of %s no longer exists", name)
		}
	}
}

func (e *examination) knows(unit string) bool {
	return slices.ContainsFunc(e.Daemons, func(d Daemon) bool { return d.Observed.Unit == unit || units.Name(d.Spec()) == unit })
}

func (e *examination) backend(ctx context.Context) {
	dir, _ := os.Getwd() // a deleted one decides nothing
	choice, err := spawn.Choose(ctx, e.Backend, dir)
	if err != nil {
		e.found("backend", Problem, "unset TOOLCTL_BACKEND", "%v", err)
		return
	}
	e.nextBackend = choice.Backend
	switch {
	case choice.Warning != "" && !systemd.InService():
		e.found("logout", Warning, "loginctl enable-linger", "%s", choice.Warning)
	case choice.Warning != "":
		e.found("gate", Warning, "loginctl enable-linger", "%s", choice.Warning)
	case systemd.InService():
		e.found("gate", OK, "", "on: this command runs inside a systemd service")
	default:
		e.found("gate", OK, "", "off: this command runs inside no systemd service")
	}
	e.found("backend", OK, "", "a start would take %s, because %s", choice.Backend, choice.Why)
}

func (e *examination) directories() {
	base, err := instance.Base("")
	if err != nil {
		e.found("directories", Problem, "export "+instance.EnvStateDir+`="$(mktemp -d)"`, "%v", err)
		return
	}
	root, before := filepath.Join(base, e.App), len(e.findings)
	instances, _ := instance.List(base, e.App) // the check of root says why not
	for _, dir := range append([]instance.Dir{instance.Dir(root)}, instances...) {
		info, err := os.Stat(string(dir))
		switch {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil || !info.IsDir():
			e.found("directories", Problem, text.Shell("ls", "-ld", base, string(dir)), "%s cannot be used as a directory", dir)
		case files.Owner(info) != os.Geteuid():
			e.found("directories", Problem, `sudo chown -R "$(id -u)" `+text.Shell(string(dir)), "%s belongs to another user", dir)
		case info.Mode().Perm()&0o022 != 0 || info.Mode().Perm()&0o700 != 0o700:
			e.found("directories", Problem, text.Shell("chmod", "700", string(dir)), "%s has mode %04o, so toolctl cannot rely on it", dir, info.Mode().Perm())
		case info.Mode().Perm()&0o077 != 0:
			e.found("directories", Warning, text.Shell("chmod", "700", string(dir)), "other users can look into %s", dir)
		}
	}
	switch {
	case len(e.findings) > before:
	case e.ListErr != nil:
		e.found("daemons", Problem, "env | grep ^TOOLCTL_", "the daemons cannot be listed: %v", e.ListErr)
	default:
		e.found("directories", OK, "", "state is private, in %s", root)
	}
}

func editCommand(err error) string {
	if bad, ok := errors.AsType[*manifest.Error](err); ok {
		return "${EDITOR:-vi} " + text.Shell(bad.File)
	}
	return "toolctl check"
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// matching returns the names in dir that match, whatever dir itself is called.
func matching(dir, pattern string) []string {
	names, _ := fs.Glob(os.DirFS(dir), pattern) // the patterns are our own
	return names
}
