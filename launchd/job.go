// Package launchd turns a Spec into a launchd job, and drives launchctl.
//
// It promises that:
//
//   - Arguments, variables and paths reach the job byte for byte, or are refused.
//   - A Spec's command, directory and environment appear in no plist.
//   - Every call of a [Client] is bounded, a bootout returns once the job is
//     gone, and an error says what launchctl's exit status stands for.
//
// [Render] works on any system. To install, start or stop a daemon, whatever
// manages it, use package supervisor.
package launchd

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// exitMargin lets a keeper kill its program and tidy up before it is killed.
const exitMargin = 5 * time.Second

// Job is a daemon as launchd is asked to run it.
//
// launchd restarts its process after any exit but status 0, so the process
// exits 0 when it is to stay down, and backs off by itself. Two kinds of job are
// not restarted: one that starts on demand, which waits for its next
// connection or request, and a native daemon whose policy is never.
type Job struct {
	// Spec gives the sockets, policies, timeouts, limits and extra keys. Its
	// command, directory and environment stay out of the plist: Argv launches them.
	Spec toolctl.Spec
	// Label names the job. Empty selects Label(Spec).
	Label string
	// Argv is run from "/". Argv[0] is absolute.
	Argv []string
	// Env is added to launchd's base environment. Keep secrets out of it:
	// "launchctl print" shows the values. TOOLCTL_MANAGER defaults to "launchd:LABEL".
	Env map[string]string
	// Log receives both output streams. Empty discards them.
	Log string
	// System makes a job for /Library/LaunchDaemons rather than a user's agent.
	System bool
	// User runs a System job. Empty selects root.
	User string
	// SocketOwner is the user ID that owns the Unix sockets of a System job. Only
	// the owner can connect, and launchd does not take it from User.
	SocketOwner uint32
}

// Label returns the label of a Spec's installed job: "APP.ID".
func Label(spec toolctl.Spec) string { return spec.App + "." + spec.ID() }

// dict is a plist dictionary.
type dict = map[string]any

// Render returns the job's plist as XML. Equal jobs give equal bytes.
func Render(job Job) ([]byte, error) {
	job.Spec = job.Spec.WithDefaults()
	job.Label = cmp.Or(job.Label, Label(job.Spec))
	keys, err := job.keys()
	if err != nil {
		return nil, fmt.Errorf("render the plist of %q: %w", job.Label, err)
	}
	content, err := plist.MarshalIndent(keys, plist.XMLFormat, "\t")
	if err != nil {
		return nil, fmt.Errorf("render the plist of %q: %w", job.Label, err)
	}
	return append(content, '\n'), nil
}

func (j Job) keys() (dict, error) {
	if err := j.check(); err != nil {
		return nil, err
	}
	keys := dict{
		"Label":            j.Label,
		"ProgramArguments": j.arguments(),
		"WorkingDirectory": "/",
		// Every other type has its CPU and I/O throttled.
		"ProcessType": "Interactive",
		// The default would hold up a restart, or a connection after an idle
		// exit, for up to ten seconds.
		"ThrottleInterval": 1,
		"ExitTimeOut":      int64((min(j.Spec.StopTimeout+exitMargin, MaxExitTimeout) + time.Second - 1) / time.Second),
	}
	if !j.System {
		// Without Background it cannot load when nobody is at the desktop.
		keys["LimitLoadToSessionType"] = []string{"Aqua", "Background"}
	} else if j.User != "" {
		keys["UserName"] = j.User
	}
	// KeepAlive implies RunAtLoad, so a job that starts on demand has neither.
	if j.Spec.Autostart == toolctl.AutostartLogin {
		keys["RunAtLoad"] = true
		if !j.Spec.Native || j.Spec.Restart != toolctl.RestartNever {
			keys["KeepAlive"] = dict{"SuccessfulExit": false}
		}
	}
	if j.Log != "" {
		keys["StandardOutPath"], keys["StandardErrorPath"] = j.Log, j.Log
	}
	if n := j.Spec.Limits.OpenFiles; n > 0 {
		keys["SoftResourceLimits"] = dict{"NumberOfFiles": n}
		// A keeper needs descriptors of its own, and bounds its program itself.
		if j.Spec.Native {
			keys["HardResourceLimits"] = dict{"NumberOfFiles": n}
		}
	}
	env := map[string]string{"TOOLCTL_MANAGER": "launchd:" + j.Label}
	maps.Copy(env, j.Env)
	if j.Spec.Scheduled() {
		env[instance.EnvSchedule] = j.Spec.Task.Schedule
		if err := addSchedule(keys, j.Spec.Task.Schedule); err != nil {
			return nil, err
		}
	}
	keys[environmentKey] = env
	if len(j.Spec.Sockets) > 0 {
		sockets, err := socketKeys(j.Spec, j.SocketOwner)
		if err != nil {
			return nil, err
		}
		keys["Sockets"] = sockets
	}
	keys, err := plainDict(keys)
	if err != nil {
		return nil, err
	}
	return keys, addExtraKeys(keys, j.Spec.Launchd)
}

func (j Job) check() error {
	switch {
	case len(j.Argv) == 0 || !path.IsAbs(j.Argv[0]):
		return errors.New("launchd does not search PATH; give the program's absolute path")
	case j.Log != "" && !path.IsAbs(j.Log):
		return fmt.Errorf("launchd expands nothing in the log's path %q; give an absolute one", j.Log)
	case j.User != "" && !j.System:
		return errors.New("an agent runs as the user who loads it; name a user only for a system job")
	}
	return CheckLabel(j.Label)
}

// arguments makes a job wait for the Nix store, whose volume may be mounted
// after login. launchd does not retry a program that it once found missing.
func (j Job) arguments() []string {
	command := j.Spec.Command
	if !needsStore(j.Argv[0]) && (len(command) == 0 || !needsStore(command[0])) {
		return j.Argv
	}
	const script = `[ -d /nix/store ] || /bin/wait4path /nix/store; exec "$@"`
	return slices.Concat([]string{"/bin/sh", "-c", script, "sh"}, j.Argv)
}

// needsStore reports whether a path is in the store, or in a profile of links to it.
func needsStore(program string) bool {
	for _, dir := range []string{"/nix/", "/run/current-system/", "/etc/profiles/per-user/"} {
		if strings.HasPrefix(program, dir) {
			return true
		}
	}
	return strings.Contains(program, "/.nix-profile/") || strings.Contains(program, "/state/nix/profile")
}

func socketKeys(spec toolctl.Spec, owner uint32) (dict, error) {
	sockets := dict{}
	for _, name := range spec.SocketNames() {
		address := spec.Sockets[name]
		if address.Network() == "unix" {
			// Spec.Validate knows only the limit of the system that it runs on.
			const limit = 103
			if len(address) > limit {
				return nil, &toolctl.SpecError{Key: "sockets." + name, Err: fmt.Errorf(
					"the path %q has %d bytes and macOS allows %d; choose a shorter one", string(address), len(address), limit)}
			}
			socket := dict{"SockType": "stream", "SockPathName": string(address), "SockPathMode": 0o600}
			if sockets[name] = socket; owner != 0 {
				socket["SockPathOwner"] = int64(owner)
			}
			continue
		}
		at, err := address.AddrPort()
		if err != nil {
			return nil, &toolctl.SpecError{Key: "sockets." + name, Err: err}
		}
		// A literal address and a family give exactly one descriptor.
		host, family := at.Addr().Unmap(), "IPv6"
		if host.Is4() {
			family = "IPv4"
		} else if host.IsUnspecified() {
			family = "IPv4v6" // "[::]" takes both, as it does for net.Listen
		}
		kind := "stream"
		if address.Network() == "udp" {
			kind = "dgram"
		}
		sockets[name] = dict{"SockType": kind, "SockFamily": family, "SockNodeName": host.String(), "SockServiceName": fmt.Sprint(at.Port())}
	}
	return sockets, nil
}
