package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// taskTable declares the task "build", which is due after each change of the daemon's program.
func (c *chaos) taskTable() string {
	return fmt.Sprintf("[task.build]\ncommand = %s\nwatch = \"w\"\n", quote([]string{testenv.Bin("witness"), "-dir", c.root, "-task"}))
}

func (c *chaos) taskDir() instance.Dir {
	return instance.Dir(filepath.Join(c.state, "toolctl", toolctl.Spec{Name: "build", Project: c.dir}.ID()))
}

func (c *chaos) runTaskCommand(r *rand.Rand) string {
	cmd, wait := c.background(pick(r, "start", "restart", "restart", "run", "stop"), "build")
	outcome := wait()
	if _, killed := c.killedKeepers.LoadAndDelete(cmd.Process.Pid); killed { // "run" is its own keeper
		return fmt.Sprintf("%q was the keeper that was killed", outcome.args)
	}
	return c.ended(outcome)
}

// taskHarms are interruptions, and files whose deletion invites a second copy.
var taskHarms = []string{"kill keeper", "kill program", "stop", "gate.lock", "task.json", "."}

// harmTaskInEachWay covers what the few random moves of a short run would miss.
func (c *chaos) harmTaskInEachWay() {
	r := rand.New(rand.NewPCG(seed(c.T), 0))
	for _, harm := range taskHarms {
		c.trace = append(c.trace, c.harmTask(r, harm))
		c.expectOnlyWholeRunsSucceed()
		c.expectTaskDone()
		c.expectInvariants()
	}
}

func (c *chaos) harmTaskAtRandom(r *rand.Rand) string { return c.harmTask(r, pick(r, taskHarms...)) }

// harmTask holds a run before its end, and harms it there.
func (c *chaos) harmTask(r *rand.Rand, harm string) string {
	dir, resume, done := c.taskDir(), c.setControlFile("task-stall", ""), make(chan result, 1)
	go func() { done <- c.try("restart", "build") }()
	record := dir.Record()
	for deadline := time.Now().Add(overdue); len(done) == 0 && time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		if record = dir.Record(); record.Program.Leader.Alive() && c.taskHas("task-start", record.Holder.PID) {
			break
		}
	}
	second := func() result { return result{} }
	switch harm {
	case "kill keeper":
		c.killedKeepers.Store(record.Holder.PID, true)
		_, _ = record.Holder.Signal(syscall.SIGKILL), record.Holder.Wait(c.Context())
	case "kill program":
		_, _ = record.Program.Leader.Signal(syscall.SIGKILL), record.Program.Leader.Wait(c.Context())
	case "stop":
		_, second = c.background("stop", "build")
		ctx, cancel := context.WithTimeout(c.Context(), time.Second)
		defer cancel()
		_ = record.Program.Leader.Wait(ctx) // the stop may be behind a client that waits for the run
	default:
		_ = os.RemoveAll(filepath.Join(string(dir), harm)) // it may be restored meanwhile
		_, second = c.background(pick(r, "restart", "run"), "build")
		time.Sleep(upTo(r, 200*time.Millisecond))
	}
	resume()
	return fmt.Sprintf("%s of %d: %d, %s", harm, record.Holder.PID, second().code, c.ended(<-done))
}

// taskHas reports whether the run of a keeper has journaled an event.
func (c *chaos) taskHas(event string, keeper int) bool {
	return slices.ContainsFunc(c.journal(event), func(entry string) bool { return strings.HasPrefix(entry, fmt.Sprint(keeper, " ")) })
}

// expectOnlyWholeRunsSucceed holds at any moment.
func (c *chaos) expectOnlyWholeRunsSucceed() {
	if run := c.taskDir().TaskRun(); run.Succeeded() && !c.taskHas("task-end", run.Holder.PID) {
		c.Errorf("a run that did not reach its end is stored as a success: %+v", run)
	}
}

// expectTaskDone checks that a start runs the task again if its last run was interrupted.
func (c *chaos) expectTaskDone() {
	c.Helper()
	c.run("start", "build")
	// Not at once: a daemon that its manager restarts may have begun another run.
	testenv.Eventually(c, "the task's last run has reached its end", func() error {
		starts, ends := c.journal("task-start"), c.journal("task-end")
		if last := starts[len(starts)-1]; !slices.Contains(ends, last) {
			return fmt.Errorf("the run %s has not, and the stored one is %+v", last, c.taskDir().TaskRun())
		}
		return nil
	})
}
