package sysinit

import (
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

// manager is an init system's handling of one service.
type manager interface {
	layout() layout
	render(j job) ([]units.File, error)
	// add writes the files and enables them for the next boot. It may be repeated.
	add(ctx context.Context, files []units.File) error
	remove(ctx context.Context, files []units.File) error
	// start returns once the service is ready or listens. One that runs already
	// is replaced only with renew.
	start(ctx context.Context, j job, renew bool) error
	stop(ctx context.Context, files []units.File) error
	active(ctx context.Context) bool
	usage() string
}

func managerFor(name string, spec toolctl.Spec) (manager, error) {
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	switch name {
	case instance.Systemd:
		return systemd{unit: units.Name(spec)}, nil
	case instance.Launchd:
		return launchDaemon{label: launchd.Label(spec)}, nil
	case sysvInit:
		return sysv{name: serviceName(spec)}, nil
	case openrcInit:
		return openrc{name: serviceName(spec)}, nil
	case upstartInit:
		return upstart{name: serviceName(spec)}, nil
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

func findTool(name string) (string, error) { return files.LookPath(name, "/", standardPath) }

// tool runs one of the init system's programs, and returns what it printed.
func tool(ctx context.Context, name string, args ...string) (string, error) {
	path, err := findTool(name)
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = "/", []string{"PATH=" + standardPath}, time.Second
	out, err := cmd.CombinedOutput()
	if err == nil {
		return string(out), nil
	}
	if ctx.Err() != nil {
		err = ctx.Err()
	}
	return string(out), fmt.Errorf("%s %s: %w (%s)", name, strings.Join(args, " "), err, oneLine(out))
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
