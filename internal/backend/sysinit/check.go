package sysinit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// check refuses a service that cannot work or that hands root to another user,
// unless the account was named. It returns warnings about the rest.
func (j job) check(init string, named bool) (warnings []string, err error) {
	program, err := instance.Launch{Spec: j.spec, Base: j.environment()}.Resolve(0)
	if err != nil {
		return nil, fmt.Errorf("%w (a system service's PATH is %s, unless env sets one)", err, standardPath)
	}
	for _, path := range j.inputs(program) {
		weak := firstUnsafePath(path, j.account.Uid)
		if weak == "" {
			continue
		}
		risk := fmt.Sprintf("another user can change %s, and so run anything as %s", weak, j.account.name)
		if !named {
			return nil, fmt.Errorf("%s; move it to where only root can write, run the service as its owner with --user NAME, or accept this with --user root", risk)
		}
		if risk = "warning: " + risk; !slices.Contains(warnings, risk) {
			warnings = append(warnings, risk)
		}
	}

	spec, holdsSockets := j.spec, init == instance.Systemd || init == instance.Launchd
	if spec.Native && !holdsSockets && spec.Idle > 0 {
		return nil, errors.New("nothing would start a native daemon again after an idle exit, since " + init + " holds no sockets; leave out idle")
	}
	warn := func(when bool, warning string) {
		if when {
			warnings = append(warnings, "warning: "+warning)
		}
	}
	warn(init != instance.Systemd && init != instance.Launchd && len(spec.SessionEnv) > 0, init+" has no environment for session_env to read; use env_file")
	warn(len(spec.PassEnv) > 0, "a system service has no caller for pass_env to take from; use env_file")
	warn(init != instance.Systemd && (spec.Limits.Memory > 0 || spec.Limits.CPU > 0), init+" cannot enforce limits.memory or limits.cpu")
	warn(!holdsSockets && spec.Autostart == toolctl.AutostartSocket, init+" holds no sockets, so it starts at boot and not at the first connection")
	warn(spec.Native && (init == sysvInit || init == openrcInit), init+" does not restart a native daemon after a crash")
	warn(init == sysvInit && !exists("/etc/inittab"), "there is no /etc/inittab, so nothing may run the script at boot, as in a container")
	return warnings, nil
}

// inputs are the files that decide what the service runs.
func (j job) inputs(program instance.Program) []string {
	paths := slices.Concat([]string{j.manifest, j.keeper, j.spec.Dir, program.Argv[0], string(j.dir)}, j.spec.EnvFiles)
	// Any word may name a script, also within a shell's command.
	for _, arg := range slices.Concat(program.Argv[1:], j.spec.Ready.Command, j.spec.Health.Probe.Command) {
		for _, word := range append(strings.Fields(arg), arg) {
			if !filepath.IsAbs(word) {
				word = j.spec.Dir + "/" + word
			}
			if info, err := os.Stat(word); err == nil && info.Mode().IsRegular() {
				paths = append(paths, word)
			}
		}
	}
	return paths
}

// firstUnsafePath walks to path as the kernel does, and returns the first file or
// directory on the way that someone beside root and uid can change, or "".
func firstUnsafePath(path string, uid uint32) string {
	const maxLinks = 40
	at, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0 && links < maxLinks; {
		next := filepath.Join(at, rest[0])
		rest = rest[1:]
		info, err := os.Lstat(next)
		if err != nil {
			// Whoever can write to the directory can supply what is missing.
			if info, err := os.Lstat(at); err == nil && othersWrite(info) {
				return at
			}
			return ""
		}
		if owner := info.Sys().(*syscall.Stat_t).Uid; owner != 0 && owner != uid {
			return next
		}
		if target, err := os.Readlink(next); err == nil {
			if filepath.IsAbs(target) {
				at = "/"
			}
			rest, links = append(strings.Split(target, "/"), rest...), links+1
			continue
		}
		// In a sticky directory, others can add entries but not replace ours.
		if othersWrite(info) && (info.Mode()&fs.ModeSticky == 0 || len(rest) == 0) {
			return next
		}
		at = next
	}
	return ""
}

// othersWrite trusts the group whose number is the owner's: root's, or a user's own.
func othersWrite(info fs.FileInfo) bool {
	stat := info.Sys().(*syscall.Stat_t)
	return info.Mode()&0o002 != 0 || info.Mode()&0o020 != 0 && stat.Gid != stat.Uid
}
