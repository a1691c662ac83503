package launchd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/launchd"
)

// taskScript runs a task once, and then removes its job, which launchd
// would keep until logout. The job has KeepAlive, so launchd runs this twice:
// the run that manages to delete the plist becomes the task, and the next one
// boots the job out. So the task is the job's own process, and nothing has to
// stay behind to watch it.
const taskScript = `if rm -- "$1"; then shift 3; exec "$@"; fi; exec "$2" bootout "$3"`

func (m *manager) Run(ctx context.Context, task backend.Task) (string, int, error) {
	if len(task.Argv) == 0 {
		return "", 0, errors.New("the task has no command; name the program to run")
	}
	// The script has nowhere to report that the program is missing.
	if _, err := exec.LookPath(task.Argv[0]); err != nil {
		return "", 0, err
	}
	unit, path := task.Name, plistPath(task.Dir, task.Name)
	content, err := launchd.Render(launchd.Job{
		Spec:  toolctl.Spec{Launchd: map[string]any{"KeepAlive": true}},
		Label: unit,
		Argv:  slices.Concat([]string{"/bin/sh", "-c", taskScript, "sh", path, m.client.Program(), m.client.Domain() + "/" + unit}, task.Argv),
	})
	if err != nil {
		return "", 0, err
	}
	status, err := m.status(ctx, unit)
	if err == nil && !isLoaded(status) {
		status, err = m.launchTask(ctx, unit, path, content)
	}
	if err != nil {
		return "", 0, fmt.Errorf("run %s: %w", unit, err)
	}
	if status.Runs > 1 {
		return unit, 0, nil
	}
	return unit, status.PID, nil
}

// launchTask returns once the script has claimed the plist, so that the caller
// is free to remove the directory.
func (m *manager) launchTask(ctx context.Context, unit, path string, content []byte) (launchd.Status, error) {
	if err := files.Replace(path, content, 0o600); err != nil {
		return launchd.Status{}, err
	}
	claimed := func(launchd.Status) bool {
		_, err := os.Lstat(path)
		return errors.Is(err, fs.ErrNotExist)
	}
	err := m.client.Bootstrap(ctx, path)
	if err == nil {
		err = ignoreNotLoaded(m.ensureStarted(ctx, plistFile{Label: unit, path: path}, 0))
	}
	if err == nil {
		_, err = m.await(ctx, unit, managerTimeout, claimed)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), managerTimeout)
		defer cancel()
		return launchd.Status{}, errors.Join(err, files.Remove(path), m.client.Bootout(ctx, unit))
	}
	return m.status(ctx, unit)
}
