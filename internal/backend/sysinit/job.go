package sysinit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/client/timer"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// sharedState holds a state directory for each account without a home of its own.
const sharedState = "/var/lib/toolctl"

type account struct {
	name, home string
	syscall.Credential
}

func findAccount(name string) (account, error) {
	u, err := user.Lookup(name)
	if err != nil {
		return account{}, fmt.Errorf("there is no local user %q; create the account, or name another", name)
	}
	// Init systems take the name as a bare word.
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	if strings.Trim(name, plain) != "" || name[0] == '-' {
		return account{}, fmt.Errorf("the user name %q cannot be written in a service; use an account named with letters, digits, '.', '_' and '-'", name)
	}
	id := func(decimal string) uint32 {
		n, bad := strconv.ParseInt(decimal, 10, 64) // macOS's nobody is -2
		err = errors.Join(err, bad)
		return uint32(n)
	}
	a := account{name: name, home: cmp.Or(u.HomeDir, "/")}
	a.Uid, a.Gid = id(u.Uid), id(u.Gid)
	groups, _ := u.GroupIds() // without them, the check of its access is only stricter
	// macOS takes no more than 16.
	for _, group := range groups[:min(len(groups), 16)] {
		a.Groups = append(a.Groups, id(group))
	}
	return a, err
}

// job is a Request with its account and directories resolved.
type job struct {
	spec             toolctl.Spec
	manifest, keeper string
	account          account
	dir              instance.Dir
}

func newJob(req Request) (j job, err error) {
	if req.Manifest == "" || req.Keeper == "" {
		return j, errors.New("a system service needs the toolctl program and a manifest to read at each start; declare the daemon in a toolctl.toml")
	}
	if j.spec = req.Spec.WithDefaults(); j.spec.OnStale == toolctl.StaleAtOnce {
		return j, errors.New(`a system service cannot have on_stale = "at-once", because only root may restart it; remove that, or install it without --system`)
	}
	if j.account, err = findAccount(cmp.Or(req.User, "root")); err != nil {
		return j, err
	}
	if j.manifest, err = filepath.Abs(req.Manifest); err == nil {
		j.keeper, err = filepath.Abs(req.Keeper)
	}
	if err != nil {
		return j, err
	}
	// A manifest declares user daemons only for the user in whose configuration it lies.
	if own := strings.HasPrefix(j.manifest, filepath.Join(j.account.home, ".config", "toolctl")+"/"); own != (j.spec.Project == "") {
		return j, fmt.Errorf("%s is in a user's configuration, so it would declare another daemon for %s than for you; move it to a directory of its own, such as /etc/toolctl", j.manifest, j.account.name)
	}
	base := j.homeState()
	if chosen := os.Getenv(instance.EnvStateDir); chosen != "" {
		base, err = filepath.Abs(chosen)
	} else if info, err := os.Stat(j.account.home); err != nil || files.Owner(info) != int(j.account.Uid) {
		base = filepath.Join(sharedState, j.account.name)
	}
	j.dir = instance.For(base, j.spec)
	for _, path := range []string{j.manifest, j.keeper, j.account.home, base} {
		if text.Printable(path) != path {
			return j, fmt.Errorf("the path %q holds a character that cannot be written in a service; rename it", path)
		}
	}
	return j, err
}

// homeState is where toolctl looks when the account runs it with no settings.
func (j job) homeState() string { return filepath.Join(j.account.home, ".local", "state") }

// makeState creates the state directory, which a sandboxed service could not. Root
// creates only the part that the account cannot create itself.
func (j job) makeState(ctx context.Context) (err error) {
	if base := j.dir.Base(); filepath.Dir(base) == sharedState {
		err = errors.Join(
			os.MkdirAll(sharedState, 0o755), os.Chmod(sharedState, 0o755),
			os.MkdirAll(base, 0o700), os.Chmod(base, 0o700), os.Lchown(base, int(j.account.Uid), int(j.account.Gid)),
		)
	}
	if err == nil && len(j.spec.Systemd) > 0 {
		_, err = j.runAs(ctx, "/bin/sh", "-c", `umask 077 && mkdir -p "$0"`, string(j.dir))
	}
	return err
}

// argv is a toolctl command about this daemon.
func (j job) argv(verb string, flags ...string) []string {
	return append([]string{j.keeper, verb, j.spec.Name, "--config", j.manifest}, flags...)
}

func (j job) environment() map[string]string {
	return map[string]string{"HOME": j.account.home, "PATH": standardPath, instance.EnvStateDir: j.dir.Base()}
}

// unitEnvironment adds what systemd and launchd tell the process.
func (j job) unitEnvironment() map[string]string {
	env := j.environment()
	env[instance.EnvInstance] = string(j.dir)
	return env
}

// serviceArgv is what the init system runs: the keeper, or what a scheduled task's timer wakes.
func (j job) serviceArgv() []string {
	if j.spec.Scheduled() {
		return j.argv(timer.Command)
	}
	return j.argv("run")
}

// lazy reports whether a connection or a timer starts the service.
func (j job) lazy() bool { return j.spec.Scheduled() || j.spec.Autostart == toolctl.AutostartSocket }

// user is empty for root.
func (j job) user() string {
	if j.account.Uid == 0 {
		return ""
	}
	return j.account.name
}

// isolated is a shell command that runs toolctl with the service's environment alone.
func (j job) isolated(verb string) string {
	return "/usr/bin/env -i " + text.Shell(instance.Environ(j.environment())...) + " " + text.Shell(j.argv(verb)...)
}

// logged is a shell command that becomes command, with its output in the log.
// The account opens the log, since root could be led elsewhere by a link.
func (j job) logged(command string) string {
	log, stdout := text.Shell(j.dir.Log()), "/dev/null" // a keeper writes the log itself
	if j.spec.Native {
		stdout = log
	}
	return fmt.Sprintf("umask 077 && mkdir -p %s && exec </dev/null 2>>%s >>%s && umask 022 && exec %s",
		text.Shell(string(j.dir)), log, stdout, command)
}

// command is what an administrator types to run a toolctl command as the account.
func (j job) command(verb string) string {
	words := []string{"sudo", "-Hu", j.account.name}
	if j.dir.Base() != j.homeState() {
		words = append(words, "env", instance.EnvStateDir+"="+j.dir.Base())
	}
	return text.Shell(append(words, j.argv(verb)...)...)
}
