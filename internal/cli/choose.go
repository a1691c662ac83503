package cli

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// named finds each daemon that the arguments name, once, with a group's members in
// place of the group.
func (c *catalog) named(find func(string) (*daemon, error)) ([]*daemon, error) {
	var daemons []*daemon
	seen := map[toolctl.Need]bool{}
	for _, name := range c.args {
		members, isGroup := c.set.Group(name)
		found, err := c.openAll(members)
		if !isGroup {
			found = make([]*daemon, 1)
			found[0], err = find(name)
		}
		if err != nil {
			return nil, err
		}
		for _, d := range found {
			if id := identity(d.Spec()); !seen[id] {
				seen[id], daemons = true, append(daemons, d)
			}
		}
	}
	return daemons, nil
}

func (c *catalog) openAll(declared []manifest.Daemon) ([]*daemon, error) {
	daemons := make([]*daemon, len(declared))
	for i, d := range declared {
		var err error
		if daemons[i], err = c.open(d, d.Spec.Name); err != nil {
			return nil, err
		}
	}
	return daemons, nil
}

// chosen returns the named daemons, or else the nearest manifest's default ones.
func (c *catalog) chosen() ([]*daemon, error) {
	if len(c.args) > 0 {
		return c.named(c.lookup)
	}
	meant := c.set.Default()
	if c.command.Name == "check" {
		meant = c.set.Nearest()
	}
	if len(meant) == 0 {
		return nil, c.nothingDeclared()
	}
	c.reportBroken()
	return c.openAll(meant)
}

// outsideDefault returns what the nearest manifest declares and a command without
// names does not mean.
func (c *catalog) outsideDefault() ([]*daemon, error) {
	meant := map[toolctl.Need]bool{}
	for _, d := range c.set.Default() {
		meant[identity(d.Spec)] = true
	}
	return c.openAll(slices.DeleteFunc(c.set.Nearest(), func(d manifest.Daemon) bool { return meant[identity(d.Spec)] }))
}

// selected reads the manifests, and returns the chosen daemons.
func (in *invocation) selected() (*catalog, []*daemon, error) {
	c, err := in.declared()
	if err != nil {
		return nil, nil, err
	}
	daemons, err := c.chosen()
	c.warnOfManifest(daemons)
	return c, daemons, err
}

// reportBroken tells a command without names that one of the user's files is left
// out. If the command covers that file, it goes on with the others and then fails.
func (c *catalog) reportBroken() {
	if c.broken != nil && c.manifestFile() == "" && c.project() == "" {
		c.failure = c.report(c.broken)
	} else if c.broken != nil {
		c.warn("%v", c.broken)
	}
}

// warnOfManifest prints the likely mistakes in the daemons' tables.
func (c *catalog) warnOfManifest(daemons []*daemon) {
	for _, d := range daemons {
		for _, warning := range c.set.Warnings(manifest.Daemon{Spec: d.Spec()}) {
			c.warn("%s", warning)
		}
	}
}

// chosenOrRemoved is chosen, with the daemons that were removed from the manifest.
func (c *catalog) chosenOrRemoved() ([]*daemon, error) {
	if len(c.args) > 0 {
		return c.named(c.lookupOrStored)
	}
	daemons, err := c.openAll(c.set.Default())
	if err != nil {
		return nil, err
	}
	if _, hasDefault := c.set.Group("default"); !hasDefault {
		tasks, err := c.outsideDefault()
		if err != nil {
			return nil, err
		}
		// Otherwise a stop would leave a build running or a timer armed, and an uninstall its unit.
		for _, s := range observe(context.Background(), tasks) {
			if s.PID != 0 || s.KeeperPID != 0 || !s.NextRun.IsZero() || s.Installed || len(tasks) == len(c.set.Nearest()) {
				daemons = append(daemons, s.daemon)
			}
		}
	}
	others, err := c.undeclaredHere()
	if err != nil && len(daemons) == 0 {
		return nil, err
	} else if err != nil {
		c.warn("%v", err) // it may be another project's
	}
	if len(daemons) > 0 && !c.flags.kill {
		others = slices.DeleteFunc(others, (*daemon).removedAndStopped)
	}
	inProject := c.project() != ""
	for _, d := range others {
		if d.Spec().Project != "" || d.Manifest() != "" && !inProject {
			daemons = append(daemons, d)
		}
	}
	if len(daemons) == 0 && len(others) > 0 && c.broken == nil {
		return nil, c.misuse("no manifest here says which daemons are meant; name one, such as %s", others[0].label)
	} else if len(daemons) == 0 {
		return nil, c.nothingDeclared()
	}
	if c.broken != nil {
		c.warn("%v", c.broken)
	}
	return daemons, nil
}

// removedAndStopped reports whether nothing is left of d but the record of a daemon that
// was once declared.
func (d *daemon) removedAndStopped() bool {
	if d.manifestErr == nil {
		return false
	}
	status, err := d.Status(context.Background())
	return err == nil && !status.Installed && status.State != supervisor.Failed && isDown(status)
}

// withNeeds adds the daemons that these need.
func (c *catalog) withNeeds(daemons []*daemon) ([]*daemon, error) {
	var needy []manifest.Daemon
	for _, d := range daemons {
		onlyArmed := d.Spec().Scheduled() && (c.command.Name == "start" || c.command.Name == "restart") // each run starts its needs
		if len(d.Spec().Needs) > 0 && !onlyArmed {
			needy = append(needy, manifest.Daemon{Spec: d.Spec(), File: d.Manifest()})
		}
	}
	for _, need := range c.set.WithNeeds(needy) {
		if slices.ContainsFunc(daemons, func(d *daemon) bool { return identity(d.Spec()) == identity(need.Spec) }) {
			continue
		}
		d, err := c.open(need, need.Spec.Name)
		if err != nil {
			return nil, err
		}
		d.needed, daemons = true, append(daemons, d)
	}
	c.warnOfManifest(daemons)
	return daemons, nil
}

// allInstances returns the instances of every project, each with the Spec that its
// manifest declares now. With an error it still returns those that can be read.
func (c *catalog) allInstances() ([]*daemon, error) {
	all, listErr := supervisor.List(app, c.options(c.command.Name, ""))
	catalogs := map[string]*catalog{}
	daemons := make([]*daemon, len(all))
	for i, s := range all {
		spec, file := s.Spec(), s.Manifest()
		near, _ := c.set.Lookup(spec.Name)
		d := &daemon{Supervisor: s, label: labelIn(spec, near.Spec.Project != spec.Project)}
		if daemons[i] = d; file == "" {
			continue
		}
		if near.File == file && near.Spec.Project == spec.Project {
			catalogs[file] = c // it has been read already
		} else if catalogs[file] == nil {
			set, err := manifest.Load(manifest.Options{Config: file})
			catalogs[file] = &catalog{invocation: c.invocation, set: set, broken: err, elsewhere: true}
		}
		if own := catalogs[file]; own.set == nil {
			d.manifestErr = own.broken
		} else if now, ok := own.set.Lookup(spec.Name); !ok || now.Spec.Project != spec.Project {
			d.manifestErr = undeclared(d)
		} else if opened, err := own.open(now, d.label); err != nil {
			d.manifestErr = err
		} else {
			daemons[i] = opened
		}
	}
	return daemons, listErr
}

// tilde shortens a path in the user's home.
func tilde(path string) string {
	if rest, ok := strings.CutPrefix(path, files.Home()+"/"); ok && files.Home() != "" {
		return "~/" + rest
	}
	return path
}

// visible returns the daemons of this project and the user, or of all projects,
// whether they are declared or have left an instance. With an error it still
// returns those that can be read.
func (c *catalog) visible(all bool) ([]*daemon, error) {
	list := c.undeclaredHere
	if all {
		list = c.allInstances
	}
	daemons, listErr := list()
	have := make(map[toolctl.Need]bool, len(daemons))
	for _, d := range daemons {
		have[identity(d.Spec())] = true
	}
	declared, err := c.openAll(slices.DeleteFunc(c.set.All(), func(d manifest.Daemon) bool { return have[identity(d.Spec)] }))
	if daemons = append(declared, daemons...); all {
		slices.SortFunc(daemons, func(a, b *daemon) int {
			return cmp.Or(cmp.Compare(a.Spec().Project, b.Spec().Project), cmp.Compare(a.Spec().Name, b.Spec().Name))
		})
	}
	if err != nil {
		return nil, err
	}
	return daemons, listErr
}
