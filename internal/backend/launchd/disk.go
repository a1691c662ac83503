package launchd

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/launchd"
)

// Labels returns the jobs that have a plist in a state directory: the
// transient ones, and any that is parked.
func Labels(dir string) []string {
	entries, _ := os.ReadDir(dir) // one that is gone has none
	var labels []string
	for _, entry := range entries {
		label, ok := strings.CutSuffix(entry.Name(), ".plist")
		label = strings.TrimSuffix(label, parkedSuffix)
		if ok && launchd.CheckLabel(label) == nil && !slices.Contains(labels, label) {
			labels = append(labels, label)
		}
	}
	return labels
}

// waitsWithoutProcess reports whether a job can be loaded with no process. If its
// plist is deleted then, only launchd still knows its label.
func waitsWithoutProcess(spec toolctl.Spec) bool { return len(spec.Sockets) > 0 || spec.Scheduled() }

// MayHaveOrphans reports whether launchd has to be asked for an instance's Orphans.
func MayHaveOrphans(spec toolctl.Spec, dir, known string) bool {
	if slices.ContainsFunc(Labels(dir), func(label string) bool { return label != known }) {
		return true
	}
	if !waitsWithoutProcess(spec) {
		return false
	}
	_, err := exec.LookPath("launchctl")
	return err == nil || runtime.GOOS == "darwin"
}

func (m *manager) Orphans(ctx context.Context, spec toolctl.Spec, dir, known string) ([]string, error) {
	labels := Labels(dir)
	if waitsWithoutProcess(spec) {
		loaded, _ := m.client.Labels(ctx, m.Transient(spec, "")) // the plists name all the usual ones
		labels = append(labels, loaded...)
		slices.Sort(labels)
	}
	var orphans []string
	for _, label := range slices.Compact(labels) {
		if _, installed := m.agents.find(label); installed || label == known {
			continue
		}
		status, err := m.status(ctx, label)
		if err != nil {
			return nil, err
		}
		if status.Getenv(instance.EnvInstance) == dir { // the directory may be a copy
			orphans = append(orphans, label)
		}
	}
	return orphans, nil
}

// removeUnusedPlists removes the plists of jobs that a logout or the user's own bootout has
// ended. What it cannot remove does no harm.
func (m *manager) removeUnusedPlists(ctx context.Context, dir string) {
	for _, label := range Labels(dir) {
		if _, err := m.client.Print(ctx, label); errors.Is(err, launchd.ErrNotLoaded) {
			_ = files.Remove(plistPath(dir, label))
			_ = files.Remove(plistPath(dir, label+parkedSuffix))
		}
	}
}

// SystemTimer returns the path of a task's plist among the system's jobs.
func SystemTimer(spec toolctl.Spec) string {
	return plistPath("/Library/LaunchDaemons", launchd.Label(spec))
}
