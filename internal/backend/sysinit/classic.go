package sysinit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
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
func (s script) register(platform string, file units.File) error {
	// Its own templates escape nothing. Ours is the whole file as one value,
	// which it does not parse.
	const template = "{{Description}}"
	config := &service.Config{
		Name: s.name, Description: string(file.Content),
		Option: service.KeyValue{"SysvScript": template, "OpenRCScript": template, "UpstartScript": template},
	}
	systems := service.AvailableSystems()
	i := slices.IndexFunc(systems, func(system service.System) bool { return system.String() == platform })
	if i < 0 {
		return fmt.Errorf("%s: %w", platform, errors.ErrUnsupported)
	}
	svc, err := systems[i].New(nil, config)
	if err != nil {
		return err
	}
	// Its Install refuses a file that is there, leaves half of one when it fails,
	// and lets the umask choose the mode.
	path := s.path(file)
	aside := filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".old")
	moved := os.Rename(path, aside) == nil
	if !moved && exists(path) {
		return fmt.Errorf("%s cannot be replaced; see that its directory is writable", path)
	}
	if err = svc.Install(); err == nil {
		return errors.Join(os.Chmod(path, s.mode), files.Remove(aside))
	}
	err = fmt.Errorf("install %s: %w", path, err)
	if moved {
		return errors.Join(err, os.Rename(aside, path))
	}
	return errors.Join(err, files.Remove(path))
}

type sysv struct{ script }

func (s sysv) program() string { return filepath.Join(initDir, s.name) }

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
	if _, err := files.LookPath("update-rc.d", "/", standardPath); err != nil {
		return nil
	}
	return run(ctx, "update-rc.d", s.name, verb)
}

func (s sysv) add(ctx context.Context, files []units.File) error {
	// The library would add its links beside any that have been renumbered.
	if links, _ := filepath.Glob("/etc/rc?.d/S[0-9][0-9]" + s.name); len(links) > 0 {
		return s.write(files)
	}
	if err := s.unlink(); err != nil {
		return err
	}
	install := func() error { return s.register(sysvPlatform, files[0]) }
	if onRequest(files[0]) { // the library always enables it
		install = func() error { return s.write(files) }
	}
	if err := install(); err != nil {
		return err
	}
	return s.reorder(ctx, "defaults")
}

func (s sysv) remove(ctx context.Context, files []units.File) error {
	return errors.Join(s.unlink(), s.layout.remove(ctx, files), s.reorder(ctx, "remove"))
}

func (s sysv) start(ctx context.Context, _ job, verb string) error {
	return run(ctx, s.program(), verb)
}

// stop names the shell, since a script may have been disabled with chmod.
func (s sysv) stop(ctx context.Context, _ []units.File) error {
	return run(ctx, "/bin/sh", s.program(), "stop")
}

func (s sysv) active(ctx context.Context) bool { return run(ctx, s.program(), "status") == nil }

type openrc struct{ script }

func (o openrc) add(ctx context.Context, files []units.File) error {
	if onRequest(files[0]) { // the library always enables it
		return errors.Join(o.write(files), run(ctx, "rc-update", "--update"))
	}
	if err := o.register(openrcPlatform, files[0]); err != nil {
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
	return o.layout.remove(ctx, files)
}

// start restarts a service that has ended, which OpenRC still counts as started.
func (o openrc) start(ctx context.Context, _ job, verb string) error {
	if !o.active(ctx) {
		verb = "restart"
	}
	return run(ctx, "rc-service", o.name, verb)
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

type upstart struct{ script }

func (u upstart) add(ctx context.Context, files []units.File) error {
	if err := u.register(upstartPlatform, files[0]); err != nil {
		return err
	}
	return run(ctx, "initctl", "reload-configuration")
}

func (u upstart) remove(ctx context.Context, files []units.File) error {
	return errors.Join(u.layout.remove(ctx, files), run(ctx, "initctl", "reload-configuration"))
}

func (u upstart) start(ctx context.Context, j job, verb string) error {
	began := time.Now()
	if verb == "restart" || !u.active(ctx) {
		if err := run(ctx, "initctl", verb, u.name); err != nil {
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
