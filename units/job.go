package units

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
)

// JobError is a start or stop that the manager did not complete.
type JobError struct {
	Unit string
	// Result is the manager's word for it, such as "failed" or "canceled".
	Result string
	// Exit says how the unit's process ended, if it did.
	Exit string
	// LaunchError says why systemd could not run the process, if it could not.
	LaunchError string
}

func (e *JobError) Error() string {
	switch {
	case e.Result == "canceled":
		return "the job for " + e.Unit + " was canceled by another start or stop"
	case e.Result == "dependency":
		return e.Unit + " requires a unit that failed; see \"journalctl --user -e\""
	case e.LaunchError != "":
		return e.Unit + " failed: " + e.LaunchError
	case e.Exit != "":
		return e.Unit + " " + e.Exit
	}
	return fmt.Sprintf("the job for %s ended as %q; see \"journalctl --user -u %[1]s\"", e.Unit, e.Result)
}

func hasResult(err error, result string) bool {
	job, ok := errors.AsType[*JobError](err)
	return ok && job.Result == result
}

func startUnit(unit string) bus.Queue {
	return func(ctx context.Context, c *bus.Conn) (int, error) {
		return c.StartUnitContext(ctx, unit, "replace", nil)
	}
}

// start runs a job that starts a unit. It halts a unit that fails, since
// Restart= covers failed starts too and there is no start limit.
func (m *Manager) start(ctx context.Context, unit string, queue bus.Queue) error {
	result, p, err := m.bus.Job(ctx, unit, queue)
	if result == "" && bus.Value[string](p, "ActiveState") == "active" {
		result = "done"
	}
	switch result = cmp.Or(result, "failed"); {
	case err != nil:
		return err
	case result == "failed":
		if p["Id"] = unit; launchError(p) != "" { // signals do not carry the commands that it would name
			now, _ := m.bus.Properties(ctx, unit) // the Halt reports a failure
			p["ExecStart"], p["ExecStartPre"], p["ExecStartPost"] = now["ExecStart"], now["ExecStartPre"], now["ExecStartPost"]
		}
		return errors.Join(&JobError{Unit: unit, Result: result, Exit: exit(p), LaunchError: launchError(p)}, m.Halt(ctx, unit))
	case result != "done":
		return &JobError{Unit: unit, Result: result, Exit: exit(p)}
	case !bus.Value[bool](p, "ConditionResult") && bus.Value[uint64](p, "ConditionTimestampMonotonic") != 0:
		return &JobError{Unit: unit, Result: "skipped", Exit: "was skipped, because one of its Condition settings is not met"}
	}
	return nil
}

func (m *Manager) stop(ctx context.Context, unit, mode string) error {
	result, p, err := m.bus.Job(ctx, unit, func(ctx context.Context, c *bus.Conn) (int, error) {
		return c.StopUnitContext(ctx, unit, mode, nil)
	})
	switch {
	case bus.IsError(err, "NoSuchUnit"):
		return nil
	case err != nil, result == "done", result == "" && !statusOf(p).Busy():
		return err
	}
	return &JobError{Unit: unit, Result: cmp.Or(result, "canceled"), Exit: exit(p)}
}
