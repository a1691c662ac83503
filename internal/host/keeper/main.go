package keeper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// Request is one "toolctl run".
type Request struct {
	Dir instance.Dir
	// Spec is what Source declares now. Nil selects the stored launch.
	Spec   *toolctl.Spec
	Source string
	// Needs go with Spec. NeedsStarted says that the caller has started them.
	Needs        instance.Needs
	NeedsStarted bool
	// Self is the path of this program.
	Self string
	// Launched says that a client or a manager runs this process, not a user.
	Launched bool
	// Scheduled says that a timer has launched it, for a new run of a task.
	Scheduled bool
	// Stdout gets a copy of the program's output, unless it is the log itself.
	Stdout io.Writer
	// Terminal, if set, is the program's input. The program gets a session of its own,
	// so that it may read there while Ctrl-C still reaches the keeper.
	Terminal *os.File
	Logger   *slog.Logger
	// SessionEnv asks the service manager for its current values of variables.
	SessionEnv func(ctx context.Context, names []string) []string
}

// Launched reports whether a client or a manager has run this process for the
// named daemon, and the instance's directory if it has said so.
func Launched(name string) (instance.Dir, bool) {
	dir := os.Getenv(instance.EnvInstance)
	if dir != "" && !belongsTo(instance.Dir(dir), name) {
		return "", false // inherited from another daemon
	}
	return instance.Dir(dir), os.Getenv(instance.EnvManager) != "" || dir != "" && os.Getenv(instance.EnvSpawn) != ""
}

// belongsTo reports whether dir is that of a daemon with the name. Its own name
// may not settle that: "web-api" begins as a project's "web" does.
func belongsTo(dir instance.Dir, name string) bool {
	if id := filepath.Base(string(dir)); !strings.HasPrefix(id, name+"-") {
		return id == name
	}
	launch, known := dir.Launch()
	return !known || launch.Spec.Name == name
}

// Main runs a daemon in this process: inside a keeper, or by exec if it is
// native. It returns the status to exit with, which is 0 for ErrRunning and
// ErrUnbound, and for any failure under launchd.
func Main(ctx context.Context, req Request) (status int, err error) {
	backend, _ := host.Manager(req.Launched)
	launch, fresh, err := req.launch(backend)
	if err == nil {
		for name, value := range launch.Nix {
			os.Setenv(name, value)
		}
		if launch.Spec.Native {
			err = req.exec(ctx, launch)
		}
	}
	if err == nil {
		err = keep(ctx, req, launch, fresh)
	} else if backend != instance.Detached {
		host.ReportUnusableState(req.Dir, err)
		host.RejectPending(launch.Spec)
		if _, awaited := req.Dir.Claim(); launch.Spec.Native && !awaited && mayRetry(err) && launch.WaitsForItsFiles() {
			probe.Sleep(ctx, req.Dir.BeginLaunchPause(launch.Spec))
			err = retryError{err}
		} else if launch.Spec.Native { // as its script would, since launchd sees only status 0
			_ = files.WriteFile(req.Dir.Tries(), nil, 0o600)
		}
	}
	if failure, ok := errors.AsType[*TaskError](err); ok && !req.Launched {
		return failure.Status(), err
	} else if ok && req.Scheduled {
		return 1, err // not the task's own status: launchd does not start a job again after 78
	} else if ok {
		return 0, err // the result is stored, and the unit is not to linger as failed
	}
	if errors.As(err, new(retryError)) {
		return host.TryAgain, err
	} else if err == nil || errors.Is(err, ErrRunning) || errors.Is(err, ErrUnbound) {
		return 0, err
	}
	return instance.NoRestartStatus(backend), err
}

// launch returns what to run, and whether it differs from what is stored.
func (req Request) launch(backend string) (l instance.Launch, fresh bool, err error) {
	stored, known := req.Dir.Launch()
	spec := stored.Spec
	switch {
	case req.Spec == nil && !known:
		return l, false, fmt.Errorf("%s does not say what to run; start or install the daemon again", req.Dir.LaunchPath())
	case req.Spec == nil && stored.CheckFeatures(req.Self) != nil:
		return l, false, stored.CheckFeatures(req.Self)
	case req.Spec != nil && (!req.Launched || instance.Digest(req.Spec.WithDefaults()) != stored.Rejected):
		spec, stored.Source = req.Spec.WithDefaults(), req.Source
		stored.Needs = req.Needs
	}
	switch {
	case req.Scheduled && known:
		l, err = stored.For(spec)
		l.Attempt = instance.NewID()
		return l, true, err
	case req.Launched && known && stored.Backend == backend && instance.Digest(spec) == instance.Digest(stored.Spec):
		return stored, false, nil
	case req.Launched && known:
		l, err = stored.For(spec)
	default:
		l, err = req.Dir.Capture(spec)
		l.Needs = stored.Needs
		l.Source, l.Keeper, l.Unit, l.Shape = stored.Source, req.Self, stored.Unit, stored.Shape
	}
	l.Backend, l.Why, l.Lazy, l.Attempt = backend, "it is installed", false, instance.NewID()
	if backend == instance.Detached {
		l.Why = "it was run by hand"
	}
	return l, true, err
}

// environ returns a function that gives the environment for each launch to inherit
// from. The keeper's own is the manager's as of the first, and the session may
// have set a variable since.
func (req Request) environ(ctx context.Context, l instance.Launch) func() []string {
	launches := 0
	return func() []string {
		if launches++; launches == 1 || len(l.Spec.SessionEnv) == 0 || req.SessionEnv == nil {
			return os.Environ()
		}
		return append(os.Environ(), req.SessionEnv(ctx, l.Spec.SessionEnv)...)
	}
}

// exec becomes a native daemon, with its env files as they are now.
func (req Request) exec(ctx context.Context, l instance.Launch) (err error) {
	if holder, _, _ := req.Dir.Holder(); holder.Alive() && l.Backend == instance.Detached {
		return ErrRunning
	}
	if _, claimed := req.Dir.Claim(); len(l.Spec.Needs) > 0 && !req.NeedsStarted && !claimed && !req.Dir.Record().Crashed() {
		if err := runNeedsCommand(ctx, req.Self, req.Dir, l); err != nil {
			return err
		}
	}
	l.Needs = l.Needs.Current()
	if l.Port, err = sockets.PickPort(l.Spec.Port, req.Dir.Record().Port); err != nil {
		return err
	}
	program, err := l.Resolve(l.Port)
	if err != nil {
		return err
	}
	l.Declared = program.Declared
	if err := req.Dir.Make(); err != nil {
		return err
	}
	if err := req.Dir.WriteLaunch(l, false); err != nil {
		return err
	}
	if l.Backend != instance.Detached {
		req.Dir.EndLaunchPauses()
		return syscall.Exec("/bin/sh", []string{"/bin/sh", req.Dir.Script()}, os.Environ())
	}
	if err := os.Chdir(l.Spec.Dir); err != nil {
		return err
	}
	if program, err = l.Inherit(os.Environ()).Resolve(l.Port); err != nil {
		return err
	}
	given := map[string]string{instance.EnvInstance: string(req.Dir)}
	for _, name := range instance.FromManager() { // a unit written by hand may run this
		if value, ok := os.LookupEnv(name); ok && name != instance.EnvManager {
			given[name] = value
		}
	}
	argv, env := proc.KeepLoaderVariables(program.Argv[0], program.Argv, instance.Environ(l.Nix, program.Env, given))
	return syscall.Exec(argv[0], argv, env)
}
