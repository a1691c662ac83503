package launchd

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/launchd/launchctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Labels returns the jobs that have a plist in a state directory: the
// transient ones, and any that is parked.
func Labels(dir string) []string {
	entries, _ := os.ReadDir(dir) // one that is gone has none
	var labels []string
	for _, entry := range entries {
		label, ok := strings.CutSuffix(entry.Name(), ".plist")
		label = strings.TrimSuffix(label, launchdParked)
		if ok && launchctl.CheckLabel(label) == nil && !slices.Contains(labels, label) {
			labels = append(labels, label)
		}
	}
	return labels
}

// Orphans goes by the plists, since a job's label is all that launchd can be asked for.
func (m *launchdManager) Orphans(ctx context.Context, _ toolctl.Spec, dir, known string) ([]string, error) {
	var orphans []string
	for _, label := range Labels(dir) {
		if _, installed := m.agents.find(label); installed || label == known {
			continue
		}
		status, err := m.status(ctx, label)
		if err != nil {
			return nil, err
		}
		if status.Env[instance.EnvInstance] == dir { // the directory may be a copy
			orphans = append(orphans, label)
		}
	}
	return orphans, nil
}

// sweep removes the plists of jobs that a logout or the user's own bootout has
// ended. What it cannot remove does no harm.
func (m *launchdManager) sweep(ctx context.Context, dir string) {
	for _, label := range Labels(dir) {
		if _, err := m.client.Print(ctx, label); errors.Is(err, launchctl.ErrNotLoaded) {
			_ = files.Remove(launchdPlistPath(dir, label))
			_ = files.Remove(launchdPlistPath(dir, label+launchdParked))
		}
	}
}
