package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// open returns a declared daemon or task, which knows those that it needs.
func (c *catalog) open(declared manifest.Daemon, label string) (*daemon, error) {
	id := identity(declared.Spec)
	if d, ok := c.opened[id]; ok && d.label == label {
		return d, nil
	}
	d := &daemon{label: label}
	opts := c.options(label, declared.File)
	opts.AsNeed = func(result supervisor.Result) {
		c.waited(label)
		if result.Action == supervisor.Ran && c.printsNeeds { // the command has not visited it itself
			c.printResult(d, result)
		}
	}
	for _, need := range declared.Spec.Needs {
		if other, ok := c.set.ByID(need); ok {
			opened, err := c.open(other, labelIn(other.Spec, c.elsewhere))
			if err != nil {
				return nil, err
			}
			opts.Needs = append(opts.Needs, opened.Supervisor)
			d.needs = append(d.needs, opened)
		}
	}
	var err error
	if d.Supervisor, err = supervisor.New(declared.Spec, opts); err != nil {
		return nil, err
	}
	if c.opened == nil {
		c.opened = map[toolctl.Need]*daemon{}
	}
	c.opened[id] = d
	return d, nil
}

// allNeeds returns what d needs, directly or not, each once and the nearest first.
func (d *daemon) allNeeds() (all []*daemon) {
	seen := map[toolctl.Need]bool{}
	for queue := slices.Clone(d.needs); len(queue) > 0; queue = queue[1:] {
		if need, id := queue[0], identity(queue[0].Spec()); !seen[id] {
			seen[id], all, queue = true, append(all, need), append(queue, need.needs...)
		}
	}
	return all
}

// findNeed returns what d needs of that name, directly or not, or nil.
func (d *daemon) findNeed(name string) *daemon {
	for _, need := range d.allNeeds() {
		if need.Spec().Name == name {
			return need
		}
	}
	return nil
}

// describeNeeds returns what d's needs give it, for a keeper that has read the manifest.
func (d *daemon) describeNeeds() (needs instance.Needs) {
	for _, need := range d.needs {
		needs = append(needs, instance.Dir(need.Dir()).AsNeed(need.Spec(), need.describeNeeds))
	}
	return needs
}

// startNeedsFor starts the needs of a daemon that its manager or a connection is
// launching. The keeper reads the reason of a failure from stdout, and the last
// lines of a failed need go to stderr, which leads to the daemon's own output.
func (in *invocation) startNeedsFor(dir instance.Dir, name, file string) int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	// Only a user's manager sets MANAGERPID. The system's starts the daemons itself.
	manager, _, _ := strings.Cut(os.Getenv(instance.EnvManager), ":")
	goal := execute.Goal{Renew: plan.Never, Unattended: true, OnlyTasks: manager == instance.Systemd && os.Getenv("MANAGERPID") == ""}
	launch, _ := dir.Launch()
	if launch.Why == registry.AskedFor && !registry.Get(manager).Units || manager == instance.Launchd {
		in.flags.backend = cmp.Or(manager, instance.Detached)
	}
	os.Unsetenv(instance.EnvManager)
	s, err := in.openLaunching(launch, dir, name, file)
	if err == nil {
		err = s.StartNeeds(execute.WithGoal(ctx, goal))
	}
	if err == nil {
		return 0
	}
	fmt.Println(text.Printable(err.Error()))
	if failure, ok := errors.AsType[*supervisor.StartError](err); ok {
		for _, line := range failure.Log {
			fmt.Fprintln(os.Stderr, text.Printable(line))
		}
		isDaemon := func(project string) bool {
			need, known := instance.For(dir.Base(), toolctl.Spec{App: launch.Spec.App, Name: failure.Name, Project: project}).Launch()
			return known && need.Spec.Task == nil
		}
		if isDaemon(launch.Spec.Project) || isDaemon("") {
			return host.TryAgain
		}
	}
	return int(exitFailed)
}

// openLaunching prefers what the manifest declares now to the stored launch.
func (in *invocation) openLaunching(launch instance.Launch, dir instance.Dir, name, file string) (*supervisor.Supervisor, error) {
	if file != "" {
		if set, err := manifest.Load(manifest.Options{Config: file}); err == nil {
			if declared, ok := set.Lookup(name); ok {
				d, err := (&catalog{invocation: in, set: set}).open(declared, name)
				if err != nil {
					return nil, err
				}
				return d.Supervisor, nil
			}
		}
	}
	opts := in.options(name, "")
	opts.StateDir = dir.Base()
	return supervisor.New(launch.Spec, opts)
}
