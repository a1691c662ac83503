package launchd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/launchd"
)

// agentsDir is a user's LaunchAgents directory, or empty without a home.
type agentsDir string

func userAgentsDir() agentsDir {
	home := files.Home()
	if home == "" {
		return ""
	}
	return agentsDir(filepath.Join(home, "Library", "LaunchAgents"))
}

// find returns where a label's plist belongs, and whether anything is there.
func (a agentsDir) find(label string) (path string, found bool) {
	if a == "" {
		return "", false
	}
	path = plistPath(string(a), label)
	_, err := os.Lstat(path)
	return path, err == nil
}

// Installed finds a Spec's agent. It reads one file and runs nothing.
func Installed(spec toolctl.Spec) (backend.Installation, bool) {
	return userAgentsDir().installed(spec)
}

func (a agentsDir) installed(spec toolctl.Spec) (backend.Installation, bool) {
	label := launchd.Label(spec)
	path, found := a.find(label)
	if !found {
		return backend.Installation{}, false
	}
	definition, _ := readPlist(path) // what cannot be read is not ours
	info, err := os.Lstat(path)
	// home-manager copies its plists rather than link them, and makes them read-only.
	ours := err == nil && info.Mode().IsRegular() && info.Mode().Perm()&0o200 != 0 &&
		files.Owner(info) == os.Geteuid() && definition.revision() != ""
	return backend.Installation{Unit: label, Path: path, Instance: definition.variable(instance.EnvInstance), Ours: ours}, true
}

func errNotOurs(path string) error {
	return fmt.Errorf("%s is a link, is read-only or was not written by toolctl; change it where it is managed (home-manager, perhaps), or move it away", path)
}

// snapshot is an agent as it was before an install.
type snapshot struct {
	label, path string
	content     []byte // nil if there was no plist
	disabled    bool
	status      launchd.Status
}

func (m *manager) snapshot(ctx context.Context, spec toolctl.Spec) (before snapshot, err error) {
	if m.agents == "" {
		return before, errors.New("there is no home directory to install into; set HOME")
	}
	before.label = launchd.Label(spec)
	before.path = plistPath(string(m.agents), before.label)
	if installed, found := m.agents.installed(spec); found {
		if !installed.Ours {
			return before, errNotOurs(installed.Path)
		}
		if before.content, err = os.ReadFile(before.path); err != nil {
			return before, err
		}
	}
	if before.disabled, err = m.client.Disabled(ctx, before.label); err != nil {
		return before, err
	}
	before.status, err = m.status(ctx, before.label)
	return before, err
}

// Install leaves the loading to Start and Restart, as loading a plist may start it.
func (m *manager) Install(ctx context.Context, job backend.Job, dryRun bool) (backend.Change, error) {
	_, content, err := File(job)
	if err != nil {
		return backend.Change{}, err
	}
	before, err := m.snapshot(ctx, job.Spec)
	if err != nil {
		return backend.Change{}, err
	}
	change := backend.Change{Warnings: m.warnings(job)}
	// Each write makes macOS announce a new background item.
	changed := !bytes.Equal(content, before.content)
	if changed {
		change.Paths = []string{before.path}
	}
	if dryRun {
		return change, nil
	}
	change.Undo = func(ctx context.Context) error { return m.restore(ctx, before) }
	if changed {
		if err = files.MkdirAll(string(m.agents), 0o755); err == nil {
			err = files.ReplaceDurably(before.path, content, 0o600)
		}
		err = backend.ExplainWrite(err, before.path)
	}
	if err == nil && before.disabled {
		err = m.client.Enable(ctx, before.label)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), managerTimeout)
		defer cancel()
		return backend.Change{}, backend.Undone(fmt.Errorf("install %s: %w", before.label, err), change.Undo(ctx))
	}
	return change, nil
}

func (m *manager) restore(ctx context.Context, before snapshot) error {
	var err error
	if now, missing := os.ReadFile(before.path); before.content == nil && missing == nil {
		err = files.Remove(before.path)
	} else if !bytes.Equal(now, before.content) {
		err = files.ReplaceDurably(before.path, before.content, 0o600)
	}
	if err != nil {
		return err
	}
	err = m.restoreJob(ctx, before)
	if before.disabled { // last, as a disabled job cannot be loaded
		err = errors.Join(err, m.client.Disable(ctx, before.label))
	}
	return err
}

func (m *manager) restoreJob(ctx context.Context, before snapshot) error {
	now, err := m.status(ctx, before.label)
	if err != nil {
		return err
	}
	if isLoaded(now) == isLoaded(before.status) && now.Getenv(revisionVar) == before.status.Getenv(revisionVar) {
		return nil
	}
	if !isLoaded(before.status) || before.content == nil {
		return m.unload(ctx, before.label, now)
	}
	definition, err := readPlist(before.path)
	if err != nil {
		return err
	}
	return m.reload(ctx, definition, now)
}

func (m *manager) warnings(job backend.Job) []string {
	var warnings []string
	if limits := job.Spec.Limits; limits.Memory > 0 || limits.CPU > 0 {
		warnings = append(warnings, "launchd cannot enforce limits.memory or limits.cpu; use the program's own settings to bound them")
	}
	if strings.HasPrefix(m.client.Domain(), "user/") {
		warnings = append(warnings, "nobody is logged in at the desktop, and after a reboot the agent may not load until you are; start it by hand then, or turn on automatic login")
	}
	if inProtectedFolder(job.Spec.Dir, job.Argv[0], job.Instance) {
		warnings = append(warnings, "the daemon uses a folder that macOS protects, which an agent may be refused; move it elsewhere, or grant Full Disk Access in System Settings")
	}
	return warnings
}

// Uninstall leaves the label enabled. An override outlives its plist, and would
// make a later install by any other means fail without a reason.
func (m *manager) Uninstall(ctx context.Context, spec toolctl.Spec) ([]string, error) {
	installed, found := m.agents.installed(spec)
	if !found {
		return nil, nil
	}
	if !installed.Ours {
		return nil, errNotOurs(installed.Path)
	}
	if err := m.Stop(ctx, installed.Unit, nil); err != nil {
		return nil, err
	}
	if err := files.Remove(installed.Path); err != nil {
		return nil, err
	}
	return []string{installed.Path}, files.SyncDir(string(m.agents))
}

// inProtectedFolder reports whether any of the paths is in a folder that macOS
// denies to launchd jobs, even where a terminal has access.
func inProtectedFolder(paths ...string) bool {
	folders := []string{"/Volumes"}
	if home := files.Home(); home != "" {
		for _, name := range []string{"Desktop", "Documents", "Downloads", "Library/Mobile Documents", "Library/CloudStorage"} {
			folders = append(folders, filepath.Join(home, name), filepath.Join(files.Resolve(home), name))
		}
	}
	for _, path := range paths {
		if !filepath.IsAbs(path) {
			continue
		}
		// Names on a Mac's disk ignore case.
		resolved := strings.ToLower(files.Resolve(filepath.Clean(path))) + "/"
		for _, folder := range folders {
			if strings.HasPrefix(resolved, strings.ToLower(folder)+"/") {
				return true
			}
		}
	}
	return false
}
