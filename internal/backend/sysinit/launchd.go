package sysinit

import (
	"context"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/launchd"
	"github.com/toolctl-dev/toolctl/units"
)

type launchDaemon struct{ label string }

func (d launchDaemon) target() string { return "system/" + d.label }

func (d launchDaemon) file() units.File { return units.File{Name: d.label + ".plist"} }

func (d launchDaemon) layout() layout {
	return layout{"/Library/LaunchDaemons", []string{d.file().Name}, 0o644}
}

func (d launchDaemon) render(j job) (_ []units.File, err error) {
	env := j.environment()
	env[instance.EnvInstance] = string(j.dir)
	env["TOOLCTL_ORIGIN"] = mark // a comment would not survive plutil
	job := launchd.Job{
		Spec: j.spec, Argv: []string{"/bin/sh", "-c", j.logged(text.Shell(j.argv("run")...))},
		Env: env, System: true,
	}
	if j.account.Uid != 0 {
		job.User = j.account.name
	}
	file := d.file()
	if file.Content, err = launchd.Render(job); err != nil {
		return nil, err
	}
	return []units.File{file}, nil
}

func (d launchDaemon) add(ctx context.Context, files []units.File) error {
	if err := d.layout().write(files); err != nil {
		return err
	}
	return run(ctx, "launchctl", "enable", d.target())
}

func (d launchDaemon) remove(_ context.Context, files []units.File) error {
	return d.layout().delete(files)
}

func (d launchDaemon) start(ctx context.Context, j job, renew bool) (err error) {
	began, lazy := time.Now(), j.spec.Autostart == toolctl.AutostartSocket
	if renew {
		if err := d.stop(ctx, nil); err != nil {
			return err
		}
	}
	if !d.active(ctx) {
		err = run(ctx, "launchctl", "bootstrap", "system", d.layout().path(d.file()))
	} else if !lazy {
		err = run(ctx, "launchctl", "kickstart", d.target())
	}
	if err != nil || lazy {
		return err
	}
	return j.awaitReady(ctx, began)
}

func (d launchDaemon) stop(ctx context.Context, _ []units.File) error {
	// A bootout may return, with "operation in progress" or without, before the job is gone.
	if out, err := tool(ctx, "launchctl", "bootout", d.target()); err != nil && !strings.Contains(out, "in progress") && d.active(ctx) {
		return err
	}
	return poll(ctx, "launchd to remove "+d.label, func() (bool, error) { return !d.active(ctx), ctx.Err() })
}

func (d launchDaemon) active(ctx context.Context) bool {
	return run(ctx, "launchctl", "print", d.target()) == nil
}

func (d launchDaemon) usage() string { return "launchctl print|kickstart -k|bootout " + d.target() }
