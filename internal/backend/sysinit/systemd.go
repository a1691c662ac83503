package sysinit

import (
	"context"
	"errors"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/units"
)

type systemd struct{ unit string }

func (s systemd) sockets() string { return strings.TrimSuffix(s.unit, ".service") + ".*.socket" }

func (s systemd) layout() layout {
	return layout{"/etc/systemd/system", []string{s.unit, s.sockets()}, 0o644}
}

func (systemd) render(j job) ([]units.File, error) {
	env := j.environment()
	env[instance.EnvInstance] = string(j.dir)
	service := units.Service{Spec: j.spec, Argv: j.argv("run"), Env: env, System: true}
	if j.account.Uid != 0 {
		service.User = j.account.name
	}
	return units.Render(service)
}

// systemctl applies a verb, and any flags, to the units of files.
func systemctl(ctx context.Context, files []units.File, args ...string) error {
	for _, f := range files {
		args = append(args, f.Name)
	}
	return run(ctx, "systemctl", args...)
}

func (s systemd) add(ctx context.Context, files []units.File) error {
	if err := s.layout().write(files); err != nil {
		return err
	}
	return systemctl(ctx, files, "enable") // which also reloads
}

func (s systemd) remove(ctx context.Context, files []units.File) error {
	_ = systemctl(ctx, files, "reset-failed") // it fails for a unit that is not loaded
	return errors.Join(systemctl(ctx, files, "disable", "--no-reload"), s.layout().delete(files), systemctl(ctx, nil, "daemon-reload"))
}

func (s systemd) start(ctx context.Context, j job, renew bool) error {
	files, err := s.render(j)
	switch {
	case err != nil:
		return err
	case renew:
		return systemctl(ctx, files[:1], "restart")
	case j.spec.Autostart == toolctl.AutostartSocket:
		return systemctl(ctx, files[1:], "start")
	}
	return systemctl(ctx, files[:1], "start")
}

func (s systemd) stop(ctx context.Context, files []units.File) error {
	// Stopping a unit that could not be loaded is an error, and leaves nothing running.
	if err := systemctl(ctx, files, "stop"); err != nil && (ctx.Err() != nil || s.active(ctx)) {
		return err
	}
	return nil
}

func (s systemd) active(ctx context.Context) bool {
	out, _ := tool(ctx, "systemctl", "is-active", s.unit, s.sockets())
	for state := range strings.FieldsSeq(out) {
		if state == "active" || state == "activating" || state == "reloading" || state == "deactivating" {
			return true
		}
	}
	return false
}

func (s systemd) usage() string { return "systemctl start|stop|restart|status " + s.unit }
