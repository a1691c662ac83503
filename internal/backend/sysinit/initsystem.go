package sysinit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"github.com/kardianos/service"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/launchd"
	"github.com/toolctl-dev/toolctl/units"
)

// The init systems beside instance.Systemd and instance.Launchd.
const (
	sysvInit    = "sysv"
	openrcInit  = "openrc"
	upstartInit = "upstart"
)

// standardPath is the PATH of a service, and of the tools that manage it. The
// installer's own may hold directories that others can write to.
const standardPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// initSystem is how the machine's init system installs and runs one service. It
// differs from a backend.Manager in that it works as root, on files, for another
// account: it has no transient units, and no daemon is started through it later.
type initSystem interface {
	files() layout
	render(j job) ([]units.File, error)
	// add writes the files and enables them for the next boot. It may be repeated.
	add(ctx context.Context, files []units.File) error
	remove(ctx context.Context, files []units.File) error
	// start returns once the service is ready or listens. verb is "start", which
	// leaves a running service alone, or "restart".
	start(ctx context.Context, j job, verb string) error
	stop(ctx context.Context, files []units.File) error
	active(ctx context.Context) bool
}

func findInit(name string, spec toolctl.Spec) (initSystem, error) {
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	if spec.Scheduled() && (name == sysvInit || name == openrcInit || name == upstartInit) {
		return nil, fmt.Errorf(`%s has no timers, so a schedule cannot be installed; have cron run "toolctl run %s --config MANIFEST"`, name, spec.Name)
	}
	const verbs = "start|stop|restart|status"
	id, label := serviceName(spec), launchd.Label(spec)
	switch name {
	case instance.Systemd:
		unit := units.Name(spec)
		if spec.Scheduled() {
			unit = units.TimerName(unit)
		}
		return systemUnit{layout{name, "/etc/systemd/system", []string{id + ".service", id + ".*.socket", id + ".timer"}, 0o644, "systemctl " + verbs + " " + unit}}, nil
	case instance.Launchd:
		return launchDaemon{layout{name, "/Library/LaunchDaemons", []string{label + ".plist"}, 0o644, "launchctl print|kickstart -k|bootout system/" + label}, label}, nil
	case sysvInit:
		return sysv{script{layout{name, initDir, []string{id}, 0o755, initDir + "/" + id + " " + verbs}, id}}, nil
	case openrcInit:
		return openrc{script{layout{name, initDir, []string{id}, 0o755, "rc-service " + id + " " + verbs}, id}}, nil
	case upstartInit:
		return upstart{script{layout{name, "/etc/init", []string{id + ".conf"}, 0o644, "initctl " + verbs + " " + id}, id}}, nil
	}
	return nil, fmt.Errorf("there are no files for %q; use systemd, launchd, sysv, openrc or upstart", name)
}

func serviceName(spec toolctl.Spec) string { return spec.App + "-" + spec.ID() }

// detect prefers signs of what has booted to the library's signs of what is installed.
func detect() (string, error) {
	switch platform := service.Platform(); {
	case runtime.GOOS == "darwin":
		return instance.Launchd, nil
	case exists("/run/systemd/system"):
		return instance.Systemd, nil
	case exists("/run/openrc/softlevel"), platform == openrcPlatform:
		return openrcInit, nil
	case platform == upstartPlatform:
		return upstartInit, nil
	case platform == sysvPlatform && exists(initDir) && exists("/etc/rc2.d"):
		return sysvInit, nil
	}
	return "", errors.New(`this machine runs none of systemd, OpenRC, Upstart and SysV init; have whatever starts its services run "toolctl run NAME --config MANIFEST"`)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// tool runs one of the init system's programs, and returns what it printed.
func tool(ctx context.Context, name string, args ...string) (string, error) {
	path, err := files.LookPath(name, "/", standardPath)
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = "/", []string{"PATH=" + standardPath}, time.Second
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %s: %w (%s)", name, strings.Join(args, " "), cmp.Or(ctx.Err(), err), oneLine(out))
	}
	return string(out), err
}

func run(ctx context.Context, name string, args ...string) error {
	_, err := tool(ctx, name, args...)
	return err
}

func oneLine(out []byte) string {
	return text.Printable(strings.Join(strings.Fields(string(out)), " "))
}

// poll is for the init systems that have no event to wait on.
func poll(ctx context.Context, what string, done func() (bool, error)) error {
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("wait for %s: %w", what, ctx.Err())
		}
	}
}
