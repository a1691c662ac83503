package instance

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// TaskRun describes a task's last run. The holder of the instance lock stores it
// before the program starts, so that a run that is cut off shows as unfinished.
type TaskRun struct {
	Format int `json:"format"`
	// Holder is the keeper of the run.
	Holder proc.ID `json:"holder,omitzero"`
	// Launch is the Attempt of the launch that made the run, and Attempt names
	// the marker before the run's output.
	Launch  string `json:"launch,omitempty"`
	Attempt string `json:"attempt,omitempty"`
	// Key is the run's staleKey, made with the captured Path.
	Key      string    `json:"key,omitempty"`
	Path     string    `json:"path,omitempty"`
	Started  time.Time `json:"started"`
	Finished time.Time `json:"finished,omitzero"`
	// Failure says why a finished run did not succeed.
	Failure string    `json:"failure,omitempty"`
	Exit    proc.Exit `json:"exit,omitzero"`
	// Incomplete says that the task's Creates path was made by a run that did not succeed.
	Incomplete bool `json:"incomplete,omitempty"`
}

// TaskStopped begins the Failure of a run that was asked to stop.
const TaskStopped = "it was stopped: "

// Succeeded reports whether the run has finished with status 0.
func (r TaskRun) Succeeded() bool { return !r.Finished.IsZero() && r.Failure == "" }

// Problem says why a run that is over did not succeed, or returns "".
func (r TaskRun) Problem() string {
	if r.Finished.IsZero() && !r.Started.IsZero() {
		return "it was interrupted"
	}
	return r.Failure
}

// TaskRunPath is where the TaskRun is kept.
func (d Dir) TaskRunPath() string { return d.file("task.json") }

// TaskRun returns the last run, which is zero if there was none. A damaged file
// counts as a run that was cut off.
func (d Dir) TaskRun() TaskRun {
	run, ok := read[TaskRun](d.TaskRunPath())
	if ok {
		return run
	}
	if info, err := os.Stat(d.TaskRunPath()); err == nil {
		return TaskRun{Started: info.ModTime(), Incomplete: true}
	}
	return TaskRun{}
}

// WriteTaskRun stores a run so that it survives a power cut.
func (d Dir) WriteTaskRun(run TaskRun) error {
	run.Format = Format
	return write(d.TaskRunPath(), run, files.ReplaceDurably)
}

// OutputMissing reports whether the task has a Creates path that does not exist.
func OutputMissing(task *toolctl.Task) bool {
	if task.Creates == "" {
		return false
	}
	_, err := os.Stat(task.Creates)
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
