package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// locate finds the instance that this process is, and how it was launched.
func locate(cfg Config) (setup host.Config, err error) {
	spec := cfg.Spec
	if spec.Native = true; len(spec.Command) == 0 {
		spec.Command = ownCommand()
	}
	if err := spec.Validate(); err != nil {
		return setup, err
	}
	spec = spec.WithDefaults()
	setup = host.Config{DaemonName: spec.App + "/" + spec.ID(), Logger: cfg.Logger}
	if dir := instance.Dir(os.Getenv(instance.EnvInstance)); dir != "" && !inherited(dir, setup.DaemonName) {
		setup.Dir, setup.Launched = dir, true
		setup.Launch, err = storedLaunch(dir, spec)
		return setup, err
	}

	base, err := instance.Base(cfg.StateDir)
	if err != nil {
		return setup, err
	}
	spec = instance.WithProjectPaths(base, spec)
	setup.Dir = instance.For(base, spec)
	// A trial run must not change what a unit launches at the next login.
	_, err = os.Lstat(setup.Dir.Script())
	setup.Fresh = err != nil
	if setup.Launch, err = setup.Dir.Capture(spec); err != nil {
		return setup, err
	}
	setup.Launch.Backend, setup.Launch.Why = instance.Detached, "it was run by hand"
	if setup.Launch.Port = givenPort(spec); setup.Launch.Port == 0 {
		// No launcher has picked one. If none is free, the lock or the bind says why.
		port, _ := sockets.PickPort(spec.Port, setup.Dir.Record().Port)
		setup.Launch.Port = cmp.Or(port, spec.Port.Min)
	}
	setup.Launch.Declared, err = envfile.Declared(spec)
	return setup, err
}

// ownCommand returns a command that runs this program again from any directory,
// for a client that knows the daemon only from its stored launch.
func ownCommand() []string {
	command := slices.Clone(os.Args)
	if path, err := filepath.Abs(command[0]); err == nil && strings.Contains(command[0], "/") {
		command[0] = path
	}
	return command
}

// givenPort returns the port that this process was told to bind.
func givenPort(spec toolctl.Spec) (port int) {
	if spec.Port != (toolctl.Port{}) {
		port, _ = strconv.Atoi(os.Getenv("PORT"))
	}
	return port
}

// inherited reports whether this process descends from another daemon, whose
// directory dir is. It has to be certain: a daemon that wrongly used a directory
// of its own would take a second instance lock there.
func inherited(dir instance.Dir, tenant string) bool {
	record := dir.Record()
	if record.DaemonName == tenant || record.DaemonName == "" {
		return false
	}
	holder, _, _ := dir.Holder()
	spawn := os.Getenv(instance.EnvSpawn)
	return holder == record.Holder || spawn != "" && spawn == record.Attempt
}

var errHosted = errors.New("daemon.Main runs inside a keeper that holds its instance lock; set Spec.Native in the client, or native = true in the manifest")

// hostedBy reports whether this process is the program of dir's keeper.
func hostedBy(dir instance.Dir) bool {
	record := dir.Record()
	return record.Hosted && proc.Self().Within(record.Holder)
}

// storedLaunch returns the launcher's settings, with what only this program knows.
func storedLaunch(dir instance.Dir, own toolctl.Spec) (instance.Launch, error) {
	launch, ok := dir.Launch()
	if !ok || !launch.Spec.Native {
		if holder, _, _ := dir.Holder(); holder.Alive() {
			return launch, host.ErrRunning
		}
		return launch, fmt.Errorf("%s does not say how to run this daemon; start it again, or unset %s to run it by hand", dir.LaunchPath(), instance.EnvInstance)
	}
	launch.Port = givenPort(launch.Spec) // the file may have been replaced since the exec
	launch.Spec.Version, launch.Spec.Contract = own.Version, own.Contract
	if launch.Spec.Key.Value != "" && launch.Spec.App == own.App {
		launch.Spec.Key.Value = cmp.Or(own.Key.Value, launch.Spec.Key.Value)
	}
	return launch, nil
}
