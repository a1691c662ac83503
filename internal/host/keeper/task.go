package keeper

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// TaskError says that a task has run and did not succeed.
type TaskError struct{ Run instance.TaskRun }

func (e *TaskError) Error() string { return e.Run.Failure }

// Status returns the task's exit status, as a shell would give it.
func (e *TaskError) Status() int {
	if signal := e.Run.Exit.Signal; signal != 0 {
		return 128 + int(signal)
	}
	return max(e.Run.Exit.Code, 1)
}

// runTask runs the program once, and stores how that went.
func (k *keeper) runTask() error {
	dir, task := k.cfg.Dir, k.spec.Task
	last := dir.TaskRun()
	if k.cfg.Launched && !k.cfg.Fresh && last.Launch == k.cfg.Launch.Attempt {
		// The manager has restarted a keeper that was killed. Only a caller may try again.
		return errors.New(cmp.Or(last.Problem(), "it has run already"))
	}
	run := instance.TaskRun{
		Holder: proc.Self(), Launch: k.cfg.Launch.Attempt, Path: k.cfg.Launch.Base["PATH"], Started: time.Now(),
		Incomplete: task.Creates != "" && (last.Incomplete || instance.OutputMissing(task)),
	}
	end := policy.Outcome{Kind: policy.Failed, Cause: k.startNeeds()}
	if end.Cause == nil {
		run.Started = time.Now() // after the tasks that it needs
		if err := dir.WriteTaskRun(run); err != nil {
			return fmt.Errorf("cannot store the run: %w", err)
		}
		end = k.runOnce(instance.Running, "")
	}
	record := k.Record()
	run.Finished, run.Key, run.Attempt, run.Exit = time.Now(), record.Key, record.Attempt, end.Exit
	if end.Kind == policy.Stopped {
		run.Failure = instance.TaskStopped + end.Cause.Error()
	} else if end.Kind != policy.Done {
		run.Failure = end.Cause.Error()
	}
	run.Incomplete = run.Incomplete && run.Failure != "" && !instance.OutputMissing(task)
	if err := dir.WriteTaskRun(run); err != nil {
		return fmt.Errorf("cannot store the result: %w", err)
	}
	if run.Failure != "" {
		return &TaskError{run}
	}
	return nil
}
