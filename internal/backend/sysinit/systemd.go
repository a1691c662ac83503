package sysinit

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/units"
)

type systemUnit struct{ layout }

func (systemUnit) render(j job) ([]units.File, error) {
	return systemd.Render(units.Service{Spec: j.spec, Argv: j.serviceArgv(), Env: j.unitEnvironment(), System: true, User: j.user()})
}

// systemctl applies a verb, and any flags, to the units of files.
func systemctl(ctx context.Context, files []units.File, args ...string) error {
	for _, f := range files {
		args = append(args, f.Name)
	}
	return run(ctx, "systemctl", args...)
}

func (s systemUnit) add(ctx context.Context, files []units.File) error {
	if err := s.write(files); err != nil {
		return err
	}
	if last := len(files) - 1; strings.HasSuffix(files[last].Name, ".timer") {
		files = files[last:] // its service is started only by the timer
	}
	return systemctl(ctx, files, "enable") // which also reloads
}

func (s systemUnit) remove(ctx context.Context, files []units.File) error {
	_ = systemctl(ctx, files, "reset-failed") // it fails for a unit that is not loaded
	for _, f := range files {
		os.Remove("/var/lib/systemd/timers/stamp-" + f.Name) // systemd would leave a timer's last run there
	}
	return errors.Join(systemctl(ctx, files, "disable", "--no-reload"), s.layout.remove(ctx, files), systemctl(ctx, nil, "daemon-reload"))
}

func (s systemUnit) start(ctx context.Context, j job, verb string) error {
	files, err := s.render(j)
	if err != nil {
		return err
	}
	if verb == "start" && j.lazy() {
		return systemctl(ctx, files[1:], verb)
	}
	return systemctl(ctx, files[:1], verb)
}

func (s systemUnit) stop(ctx context.Context, files []units.File) error {
	// Stopping a unit that could not be loaded is an error, and leaves nothing running.
	if err := systemctl(ctx, files, "stop"); err != nil && (ctx.Err() != nil || s.active(ctx)) {
		return err
	}
	return nil
}

func (s systemUnit) active(ctx context.Context) bool {
	out, _ := tool(ctx, "systemctl", append([]string{"is-active"}, s.patterns...)...)
	return slices.ContainsFunc(strings.Fields(out), func(state string) bool {
		return state == "active" || state == "activating" || state == "reloading" || state == "deactivating"
	})
}
