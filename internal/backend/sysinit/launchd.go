package sysinit

import (
	"context"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/launchd"
	"github.com/toolctl-dev/toolctl/units"
)

type launchDaemon struct {
	layout
	label string
}

func (d launchDaemon) target() string { return "system/" + d.label }

func (d launchDaemon) render(j job) ([]units.File, error) {
	env := j.unitEnvironment()
	env["TOOLCTL_ORIGIN"] = mark // a comment would not survive plutil
	job := launchd.Job{
		Spec: j.spec, Argv: []string{"/bin/sh", "-c", j.logged(text.Shell(j.serviceArgv()...))},
		Env: env, System: true, User: j.user(), SocketOwner: j.account.Uid,
	}
	// By launchd.plist(5), a system job's limit becomes the whole machine's. The process sets its own.
	job.Spec.Limits.OpenFiles = 0
	content, err := launchd.Render(job)
	return []units.File{{Name: d.patterns[0], Content: content}}, err
}

func (d launchDaemon) add(ctx context.Context, files []units.File) error {
	if err := d.write(files); err != nil {
		return err
	}
	return run(ctx, "launchctl", "enable", d.target())
}

func (d launchDaemon) start(ctx context.Context, j job, verb string) (err error) {
	began, lazy := time.Now(), j.lazy()
	if verb == "restart" {
		if err := d.stop(ctx, nil); err != nil {
			return err
		}
	}
	if !d.active(ctx) && j.spec.Autostart == toolctl.AutostartLogin {
		err = d.load(ctx) // which starts it
	} else if err = d.load(ctx); err == nil && !lazy {
		err = run(ctx, "launchctl", "kickstart", d.target())
	}
	if err != nil || lazy {
		return err
	}
	return j.awaitReady(ctx, began)
}

func (d launchDaemon) load(ctx context.Context) error {
	if d.active(ctx) {
		return nil
	}
	return run(ctx, "launchctl", "bootstrap", "system", d.dir+"/"+d.patterns[0])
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
