package sysinit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/kardianos/service"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/units"
)

// The names by which kardianos/service knows the init systems.
const (
	sysvPlatform    = "unix-systemv"
	openrcPlatform  = "linux-openrc"
	upstartPlatform = "linux-upstart"
)

const initDir = "/etc/init.d"

// register has kardianos/service write a service's one file and enable it.
func register(platform, name string, l layout, file units.File) error {
	// Its own templates escape nothing. Ours is the whole file as one value,
	// which it does not parse.
	const template = "{{Description}}"
	config := &service.Config{
		Name: name, Description: string(file.Content),
		Option: service.KeyValue{"SysvScript": template, "OpenRCScript": template, "UpstartScript": template},
	}
	for _, system := range service.AvailableSystems() {
		if system.String() != platform {
			continue
		}
		svc, err := system.New(nil, config)
		if err != nil {
			return err
		}
		return installOver(svc, l.path(file), l.mode)
	}
	return fmt.Errorf("%s: %w", platform, errors.ErrUnsupported)
}

// installOver makes up for an Install that refuses a file that is there, leaves
// half of one when it fails, and lets the umask choose the mode.
func installOver(svc service.Service, path string, mode fs.FileMode) error {
	aside := filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".old")
	moved := os.Rename(path, aside) == nil
	if !moved && exists(path) {
		return fmt.Errorf("%s cannot be replaced; see that its directory is writable", path)
	}
	err := svc.Install()
	if err == nil {
		return errors.Join(os.Chmod(path, mode), files.Remove(aside))
	}
	err = fmt.Errorf("install %s: %w", path, err)
	if moved {
		return errors.Join(err, os.Rename(aside, path))
	}
	return errors.Join(err, files.Remove(path))
}

func startVerb(renew bool) string {
	if renew {
		return "restart"
	}
	return "start"
}

type sysv struct{ name string }

func (s sysv) script() string { return filepath.Join(initDir, s.name) }

func (s sysv) layout() layout { return layout{initDir, []string{s.name}, 0o755} }

func (s sysv) render(j job) ([]units.File, error) {
	return []units.File{{Name: s.name, Content: sysvScript(j)}}, nil
}

// unlink removes the script from every runlevel, however it has been renumbered.
func (s sysv) unlink() error {
	links, err := filepath.Glob("/etc/rc?.d/[SK][0-9][0-9]" + s.name)
	for _, link := range links {
		if target, _ := os.Readlink(link); filepath.Base(target) == s.name {
			err = errors.Join(err, files.Remove(link))
		}
	}
	return err
}

// reorder updates Debian's boot order, outside which a script is not run.
func (s sysv) reorder(ctx context.Context, verb string) error {
	if _, err := findTool("update-rc.d"); err != nil {
		return nil
	}
	return run(ctx, "update-rc.d", s.name, verb)
}

func (s sysv) add(ctx context.Context, files []units.File) error {
	// The library would add its links beside any that have been renumbered.
	if links, _ := filepath.Glob("/etc/rc?.d/S[0-9][0-9]" + s.name); len(links) > 0 {
		return s.layout().write(files)
	}
	if err := s.unlink(); err != nil {
		return err
	}
	if err := register(sysvPlatform, s.name, s.layout(), files[0]); err != nil {
		return err
	}
	return s.reorder(ctx, "defaults")
}

func (s sysv) remove(ctx context.Context, files []units.File) error {
	return errors.Join(s.unlink(), s.layout().delete(files), s.reorder(ctx, "remove"))
}

func (s sysv) start(ctx context.Context, _ job, renew bool) error {
	return run(ctx, s.script(), startVerb(renew))
}

// stop names the shell, since a script may have been disabled with chmod.
func (s sysv) stop(ctx context.Context, _ []units.File) error {
	return run(ctx, "/bin/sh", s.script(), "stop")
}

func (s sysv) active(ctx context.Context) bool { return run(ctx, s.script(), "status") == nil }

func (s sysv) usage() string { return s.script() + " start|stop|restart|status" }

type openrc struct{ name string }

func (o openrc) layout() layout { return layout{initDir, []string{o.name}, 0o755} }

func (o openrc) render(j job) ([]units.File, error) {
	return []units.File{{Name: o.name, Content: openrcScript(j)}}, nil
}

func (o openrc) add(ctx context.Context, files []units.File) error {
	if err := register(openrcPlatform, o.name, o.layout(), files[0]); err != nil {
		return err
	}
	// The library has added it to the current runlevel, whichever that is.
	if err := run(ctx, "rc-update", "add", o.name, "default"); err != nil {
		return err
	}
	// OpenRC dates its cache of services to the second, so it may take one that
	// lacks this script for current, and then leave it out of the runlevel.
	return run(ctx, "rc-update", "--update")
}

func (o openrc) remove(ctx context.Context, files []units.File) error {
	_ = run(ctx, "rc-update", "--all", "delete", o.name) // it fails if no runlevel has it
	return o.layout().delete(files)
}

// start restarts a service that has ended, which OpenRC still counts as started.
func (o openrc) start(ctx context.Context, _ job, renew bool) error {
	return run(ctx, "rc-service", o.name, startVerb(renew || !o.active(ctx)))
}

func (o openrc) stop(ctx context.Context, _ []units.File) error {
	if err := run(ctx, "rc-service", o.name, "stop"); err != nil && (ctx.Err() != nil || o.active(ctx)) {
		return err
	}
	return nil
}

func (o openrc) active(ctx context.Context) bool {
	return run(ctx, "rc-service", o.name, "status") == nil
}

func (o openrc) usage() string { return "rc-service " + o.name + " start|stop|restart|status" }

type upstart struct{ name string }

func (u upstart) layout() layout { return layout{"/etc/init", []string{u.name + ".conf"}, 0o644} }

func (u upstart) render(j job) ([]units.File, error) {
	return []units.File{{Name: u.name + ".conf", Content: upstartJob(j)}}, nil
}

func (u upstart) add(ctx context.Context, files []units.File) error {
	if err := register(upstartPlatform, u.name, u.layout(), files[0]); err != nil {
		return err
	}
	return run(ctx, "initctl", "reload-configuration")
}

func (u upstart) remove(ctx context.Context, files []units.File) error {
	return errors.Join(u.layout().delete(files), run(ctx, "initctl", "reload-configuration"))
}

func (u upstart) start(ctx context.Context, j job, renew bool) error {
	began := time.Now()
	if renew || !u.active(ctx) {
		if err := run(ctx, "initctl", startVerb(renew), u.name); err != nil {
			return err
		}
	}
	return j.awaitReady(ctx, began)
}

func (u upstart) stop(ctx context.Context, _ []units.File) error {
	if !u.active(ctx) {
		return ctx.Err()
	}
	return run(ctx, "initctl", "stop", u.name)
}

func (u upstart) active(ctx context.Context) bool {
	out, _ := tool(ctx, "initctl", "status", u.name)
	return strings.HasPrefix(out, u.name+" start/")
}

func (u upstart) usage() string { return "initctl start|stop|restart|status " + u.name }
