package instance

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// ProjectPath returns the one path under which a project's directory is known,
// however it was typed. On macOS that is the disk's own spelling, unless the
// project has instances under another already.
func ProjectPath(base, app, typed string) string {
	if !platform.MacOS || typed == "" {
		return typed
	}
	dirs, _ := List(base, app) // whoever uses them reports a failure
	onDisk := files.Spelling(typed)
	for _, project := range []string{typed, onDisk} {
		suffix := toolctl.Spec{Project: project}.ID()
		if slices.ContainsFunc(dirs, func(d Dir) bool { return strings.HasSuffix(string(d), suffix) }) {
			return project
		}
	}
	id := toolctl.Spec{Project: onDisk}.ID()
	slug := id[:strings.LastIndex(id, "-")+1]
	for _, dir := range dirs {
		if !strings.Contains(filepath.Base(string(dir)), slug) {
			continue
		}
		// Only a project of this name is examined: another may be on a disk that hangs.
		if launch, _ := dir.Launch(); strings.EqualFold(launch.Spec.Project, onDisk) && files.Spelling(launch.Spec.Project) == onDisk {
			return launch.Spec.Project
		}
	}
	return onDisk
}

// WithProjectPaths applies ProjectPath to a Spec and its needs.
func WithProjectPaths(base string, spec toolctl.Spec) toolctl.Spec {
	spec.Project, spec.Needs = ProjectPath(base, spec.App, spec.Project), slices.Clone(spec.Needs)
	for i, need := range spec.Needs {
		spec.Needs[i].Project = ProjectPath(base, spec.App, need.Project)
	}
	return spec
}
