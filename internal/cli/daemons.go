package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// daemon is one that a command acts on.
type daemon struct {
	*supervisor.Supervisor
	// label is its name, with its project if the name alone is ambiguous.
	label string
	// needed says that it was not asked for, and that another needs it.
	needed bool
	// needs are those of its needs that a manifest declares.
	needs []*daemon
	// manifestErr says why its Spec is that of its last start, not its manifest's.
	manifestErr error
	// result is its status after a start or restart that succeeded.
	result *supervisor.Status
}

func identity(spec toolctl.Spec) toolctl.Need {
	return toolctl.Need{Name: spec.Name, Project: spec.Project}
}

// commandLine returns a command that applies to d from the current directory.
func (d *daemon) commandLine(verb string) string {
	words := []string{app, verb, d.Spec().Name}
	if file := d.Manifest(); file != "" {
		near, _ := manifest.Load(manifest.Options{Config: os.Getenv("TOOLCTL_CONFIG")})
		if near == nil || !slices.Contains(near.Files(), file) {
			words = append(words, "--config", file)
		}
	}
	return text.Shell(words...)
}

// self returns the path of this program. If it is empty, the library looks for a keeper.
var self = sync.OnceValue(func() string {
	path, _ := supervisor.Self()
	return path
})

// options are those of the Supervisor of the daemon with that label.
func (in *invocation) options(label, file string) supervisor.Options {
	return supervisor.Options{
		Backend: spawn.Backend(in.flags.backend), Keeper: self(), Manifest: file,
		Logger: in.logger(), Progress: func(what string) { in.waiting(label, what) },
	}
}

// catalog finds daemons by name.
type catalog struct {
	*invocation
	set *manifest.Set
	// broken is the error in a manifest. The set lacks that file, and is empty if it is the nearest.
	broken error
	opened map[toolctl.Need]*daemon
	// elsewhere says that the manifest is another project's, which labels then name.
	elsewhere bool
}

// labelIn is the label of a daemon that may be of another project than the current one.
func labelIn(spec toolctl.Spec, elsewhere bool) string {
	if elsewhere && spec.Project != "" {
		return spec.Name + " in " + tilde(spec.Project)
	}
	return spec.Name
}

// declared reads the manifests, for a command that launches what they declare.
func (in *invocation) declared() (*catalog, error) {
	set, err := manifest.Load(manifest.Options{Config: in.manifestFile()})
	c := &catalog{invocation: in, set: set}
	if err == nil {
		c.broken = set.Broken()
	}
	return c, err
}

// known is declared for a command that has to work even if a manifest is broken.
func (in *invocation) known() *catalog {
	c, err := in.declared()
	if err != nil {
		c.set, c.broken = &manifest.Set{}, err
	}
	return c
}

// lookup returns the declared daemon of that name, or else the ad hoc one.
func (c *catalog) lookup(name string) (*daemon, error) {
	if d, ok := c.set.Lookup(name); ok {
		return c.open(d, name)
	}
	if members, isGroup := c.set.Group(name); isGroup && len(members) == 1 {
		return c.open(members[0], members[0].Spec.Name)
	} else if isGroup {
		var names []string
		for _, d := range members {
			names = append(names, d.Spec.Name)
		}
		return nil, &problem{status: exitUsage, err: fmt.Errorf("%s is a group, and %s takes one daemon or task", name, c.command.Name), hint: "choose " + either(names)}
	}
	d, err := c.stored(name, "")
	if d == nil && err == nil || d != nil && d.Manifest() != "" {
		if c.broken != nil {
			return nil, c.broken // that file may declare it
		}
		return nil, c.unknownName(name)
	}
	return d, err
}

// lookupOrStored is lookup, and also finds a daemon that was removed from its manifest.
func (c *catalog) lookupOrStored(name string) (*daemon, error) {
	declared, isDeclared := c.set.Lookup(name)
	if isDeclared && declared.Spec.Project != "" {
		return c.open(declared, name)
	}
	scopes := append(c.projects(), "")
	if isDeclared {
		scopes = nil
	}
	for _, project := range scopes {
		d, err := c.stored(name, project)
		if err != nil {
			return nil, err
		}
		if d != nil {
			c.warnUndeclared(d)
			return d, nil
		}
	}
	if c.broken != nil && !isDeclared {
		return nil, c.broken
	}
	return c.lookup(name)
}

// warnUndeclared warns that d is known only from its last start.
func (c *catalog) warnUndeclared(d *daemon) {
	switch {
	case c.broken != nil:
		c.warn("%v", c.broken)
		if d.Manifest() != "" {
			d.manifestErr = c.broken
		}
	case d.Manifest() != "":
		d.manifestErr = undeclared(d)
		c.warn("%v; using the settings of its last start", d.manifestErr)
	}
}

func undeclared(d *daemon) error {
	return fmt.Errorf("%s is no longer declared in %s", d.Spec().Name, d.Manifest())
}

// stored returns a daemon as it was last started, or nil if it never was.
func (c *catalog) stored(name, project string) (*daemon, error) {
	s, err := supervisor.Find(app, name, project, c.options(name, ""))
	if _, badName := errors.AsType[*toolctl.SpecError](err); badName || errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return &daemon{Supervisor: s, label: name}, nil
}

// projects returns the directories that may be the current project, nearest
// first. There are several, because its manifest may have been deleted.
func (c *catalog) projects() []string {
	file := c.manifestFile()
	dir, err := filepath.Abs(filepath.Dir(file))
	if err != nil {
		return nil
	}
	if real, err := filepath.EvalSymlinks(dir); err == nil {
		dir = real
	}
	dirs := []string{dir}
	for file == "" && dir != "/" {
		if _, err := os.Lstat(filepath.Join(dir, manifest.FileName)); err == nil {
			break
		}
		dir = filepath.Dir(dir)
		dirs = append(dirs, dir)
	}
	for i, dir := range dirs {
		dirs[i] = manifest.ProjectPath(dir)
	}
	return dirs
}

// project returns the directory of the nearest manifest, even a broken one, or
// "" if there is none but the user's.
func (c *catalog) project() string {
	dirs := c.projects()
	if len(dirs) == 0 {
		return ""
	}
	dir := dirs[len(dirs)-1]
	user, _ := filepath.EvalSymlinks(manifest.UserDir()) // it need not exist
	_, err := os.Lstat(filepath.Join(dir, manifest.FileName))
	if dir == user || filepath.Dir(dir) == user || err != nil && c.manifestFile() == "" {
		return ""
	}
	return dir
}

// undeclaredHere returns the instances of this project and of the user that no
// manifest declares: the ad hoc ones, and those removed from a manifest.
func (c *catalog) undeclaredHere() ([]*daemon, error) {
	all, err := supervisor.List(app, c.options(c.command.Name, ""))
	scopes := append(c.projects(), "")
	var found []*daemon
	for _, s := range all {
		spec := s.Spec()
		if _, declared := c.set.Lookup(spec.Name); !declared && slices.Contains(scopes, spec.Project) {
			d := &daemon{Supervisor: s, label: spec.Name}
			if d.Manifest() != "" {
				d.manifestErr = cmp.Or(c.broken, undeclared(d))
			}
			found = append(found, d)
		}
	}
	return found, err
}

// names returns the name of every daemon that a command can find.
func (c *catalog) names() []string {
	var names []string
	for _, d := range c.set.All() {
		names = append(names, d.Spec.Name)
	}
	names = append(names, c.set.Groups()...)
	others, _ := c.undeclaredHere() // these are only suggestions
	for _, d := range others {
		names = append(names, d.label)
	}
	return names
}

func (c *catalog) unknownName(name string) error {
	names := c.names()
	all, _ := supervisor.List(app, c.options(c.command.Name, "")) // only for the hint
	elsewhere := slices.IndexFunc(all, func(s *supervisor.Supervisor) bool { return s.Spec().Name == name && s.Spec().Project != "" })
	switch {
	case elsewhere >= 0 && !slices.Contains(names, name):
		return unknown("daemon", name, nil, fmt.Sprintf("the project in %s has one; go there, or name its manifest with --config", all[elsewhere].Spec().Project))
	case slices.Contains(names, name):
		return &problem{status: exitUsage, err: fmt.Errorf("%s is no longer declared in a manifest", name),
			hint: fmt.Sprintf(`declare it again, or end it with "toolctl stop %s"`, name)}
	case len(names) == 0:
		return unknown("daemon", name, nil, noManifestHint)
	case len(names) > 8:
		return unknown("daemon", name, names, `"toolctl status" lists them`)
	}
	return unknown("daemon", name, names, "choose "+either(names))
}

const noManifestHint = `write a manifest with "toolctl init", or use "toolctl start NAME -- CMD..."`

func (c *catalog) nothingDeclared() error {
	if c.broken != nil {
		return c.broken
	}
	if tasks := c.set.Nearest(); len(tasks) > 0 {
		return &problem{status: exitUsage, err: fmt.Errorf("%s declares only tasks, and those have to be named", tasks[0].File),
			hint: fmt.Sprintf(`try "toolctl %s %s", or list them as default under [group]`, c.command.Name, tasks[0].Spec.Name)}
	}
	if read := c.set.Files(); len(read) > 0 {
		return &problem{status: exitUsage, err: fmt.Errorf("%s declares no daemon", read[0]), hint: "add a [daemon.NAME] table with a command"}
	}
	return &problem{status: exitUsage, err: errors.New("there is no toolctl.toml here or in a directory above"), hint: noManifestHint}
}
