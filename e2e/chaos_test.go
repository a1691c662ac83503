package e2e

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

const (
	chaosClients = 4
	chaosMoves   = 5 // of each client in a round
	// overdue is how long after its deadline a call may return. It covers the
	// grace after a kill, and a busy machine.
	overdue = 30 * time.Second
)

// TestChaos alternates rounds of random faults with checks. During the faults any call may fail,
// but it must return. After them, the first start or stop must work.
func TestChaos(t *testing.T) {
	hostedAndNative(t, []backend{detached, transient, installed}, func(w *world) {
		newChaos(w, false).play(scaled(3, 10_000/2/(chaosClients*chaosMoves))) // hosted and native make 10,000
	})
}

// With overlap, a third program is a duplicate at any time, and a second one after a recovery. The daemon
// needs a task, which must never run twice at once, nor count as done after an interruption.
func TestChaosWithOverlapAndATask(t *testing.T) {
	on(t, []backend{detached, transient, installed, job}[:scaled(2, 4)], func(w *world) {
		c := newChaos(w, true)
		c.harmTaskInEachWay()
		c.play(scaled(3, 2_000/(chaosClients*chaosMoves)))
	})
}

func (c *chaos) play(rounds int) {
	for round := range rounds {
		c.trace = nil
		var clients sync.WaitGroup
		for client := range chaosClients {
			r := rand.New(rand.NewPCG(seed(c.T), uint64(round*chaosClients+client)))
			clients.Go(func() {
				for range chaosMoves {
					c.move(r)
				}
			})
		}
		clients.Wait()
		c.expectInvariants()
		if round%3 != 1 {
			c.expectRecovery()
		}
		if round%3 != 0 || round == rounds-1 {
			c.redeclare(true) // with the state deleted, nothing else leads to a socket's file
			c.run("stop", "d")
			c.expectNothingLeft(c.address, c.socket)
		}
		c.expectInvariants()
	}
	c.Logf("%d operations, %d launches: %v", rounds*chaosClients*chaosMoves, len(c.journal("start")), c.tally)
	if runs := len(c.journal("task-start")); c.overlap {
		c.Logf("%d runs of the task, %d of them interrupted", runs, runs-len(c.journal("task-end")))
	}
}

type chaos struct {
	*world
	instance        instance.Dir
	address, socket string
	// unrelated has nothing to do with the daemon. Any signal that toolctl sends
	// to end a process ends this one.
	unrelated proc.ID
	began     time.Time
	overlap   bool // and a task
	// killedKeepers holds the pids of the task's keepers that the test has killed.
	killedKeepers sync.Map

	project sync.Mutex // over the manifest and the program's link
	mu      sync.Mutex
	trace   []string // of this round
	tally   map[string]int
}

func newChaos(w *world, overlap bool) *chaos {
	c := &chaos{world: w, overlap: overlap, instance: instance.Dir(w.instanceDir()), address: tcp(), socket: filepath.Join(w.dir, "b.sock"), began: time.Now(), tally: map[string]int{}}
	unrelated := exec.Command("sleep", "86400")
	unrelated.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	w.check(unrelated.Start())
	c.unrelated = w.identify(unrelated.Process.Pid)
	w.Cleanup(func() {
		_, _ = unrelated.Process.Kill(), unrelated.Wait()
		if w.Failed() {
			w.Logf("TOOLCTL_TEST_SEED=%d; the last round:\n%s", seed(w.T), strings.Join(c.trace, "\n"))
			c.killRemaining()
		}
	})
	w.link(testenv.Bin("witness"), "w")
	// With no socket to fail on, only the instance lock keeps a second daemon out.
	c.redeclare(false)
	w.up()
	c.runByHand(nil)
	c.expectInvariants()
	c.redeclare(true)
	return c
}

// killRemaining ends the world's own processes, since a toolctl that has just
// failed the test cannot be relied on to.
func (c *chaos) killRemaining() {
	for _, line := range c.processes() {
		id, _ := proc.Identify(must(strconv.Atoi(strings.Fields(line)[0])))
		if state, _ := id.Getenv(instance.EnvStateDir); state == c.state {
			_ = id.Signal(syscall.SIGKILL)
		}
	}
}

func (c *chaos) redeclare(sockets bool) {
	keys := []string{`port = "auto"`, `stop_timeout = "200ms"`}
	if sockets {
		keys = append(keys, fmt.Sprintf(`sockets = { a = %s, b = "b.sock" }`, quote(c.address)))
	}
	argv, tasks := []string{"./w"}, ""
	if c.overlap {
		argv, keys = append(argv, "-overlap"), append(keys, "overlap = true", `needs = "build"`)
		tasks = c.taskTable()
	}
	c.write("toolctl.toml", c.witness("d", argv, keys...)+tasks)
}

func (c *chaos) expectInvariants() {
	c.Helper()
	c.expectNoDuplicate()
	if !c.unrelated.Alive() || c.unrelated.Stopped() {
		c.Fatal("an unrelated process was signalled")
	}
	if c.Failed() {
		c.FailNow()
	}
}

func (c *chaos) expectRecovery() {
	c.Helper()
	if c.overlap {
		c.expectTaskDone()
	}
	c.run("start", "d")
	// A daemon that has yet to notice a deleted socket restarts once more.
	testenv.Eventually(c, "the program answers", func() error {
		st := c.status()
		if st.State != supervisor.Ready {
			return fmt.Errorf("%+v; %s", st, c.try("start", "d"))
		}
		if c.overlap && len(c.programs()) != 1 {
			return fmt.Errorf("the programs %v run: %+v", c.programs(), st)
		}
		for _, address := range append(slices.Collect(maps.Values(st.Sockets)), portAddress(st.Port)) {
			if pid, err := tell(address, "pid"); err != nil || pid != fmt.Sprint(st.PID) {
				return fmt.Errorf("%s says %q, %w: %+v", address, pid, err, st)
			}
		}
		return nil
	})
}

// move does one thing at random. Each returns what it did, and how that ended.
func (c *chaos) move(r *rand.Rand) {
	type choice struct {
		name   string
		weight int
		do     func(*rand.Rand) string
	}
	moves := []choice{
		{"command", 6, c.runCommand}, {"call", 6, c.callLibrary}, {"connect", 2, c.connect}, {"upgrade", 2, c.upgrade},
		{"run by hand", 1, c.runByHand}, {"harm client", 3, c.killOrFreezeClient}, {"kill", 2, c.killDaemon}, {"freeze", 1, c.freezeDaemon},
		{"delete", 2, c.deleteFile}, {"reuse pid", 1, c.reusePID},
	}
	if c.overlap {
		moves = append(moves, choice{"task", 2, c.runTaskCommand}, choice{"harm task", 4, c.harmTaskAtRandom})
		defer c.expectOnlyWholeRunsSucceed()
	}
	var deck []int
	for i, move := range moves {
		deck = append(deck, slices.Repeat([]int{i}, move.weight)...)
	}
	move, from := moves[pick(r, deck...)], time.Since(c.began)
	outcome := move.do(r)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tally[move.name]++
	c.trace = append(c.trace, fmt.Sprintf("%s-%s %s: %s", c.clock(from), c.clock(time.Since(c.began)), move.name, strings.TrimSpace(outcome)))
}

// clock writes a moment as the history does.
func (c *chaos) clock(since time.Duration) string { return c.began.Add(since).Format("04:05.000") }

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func upTo(r *rand.Rand, limit time.Duration) time.Duration {
	return time.Duration(r.Int64N(int64(limit)))
}

func anyCommand(r *rand.Rand) []string {
	return strings.Fields(pick(r, "start d", "start d", "start --lazy d", "restart d", "restart d", "restart --if-stale d", "stop d", "stop --all", "status d"))
}

func (c *chaos) runCommand(r *rand.Rand) string { return c.ended(c.try(anyCommand(r)...)) }

// ended checks that a command has ended by itself, and without a crash.
func (c *chaos) ended(r result) string {
	if r.code < 0 || strings.Contains(r.stderr, "\ngoroutine ") {
		c.Errorf("a command has hung or crashed: %s", r)
	}
	return fmt.Sprintf("%q: %d %s", r.args[1:], r.code, r.stderr)
}

func (c *chaos) callLibrary(r *rand.Rand) string {
	return c.callWithin(r, pick(r, time.Minute, time.Minute, upTo(r, 50*time.Millisecond)))
}

func (c *chaos) callWithin(r *rand.Rand, limit time.Duration) string {
	client, verb := c.client(), pick(r, "Start", "Restart", "RestartIfStale", "Stop", "Status", "Connect", "Connect")
	ctx, cancel := context.WithTimeout(c.Context(), limit)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		var err error
		switch verb {
		case "Start":
			_, err = client.Start(ctx)
		case "Restart":
			_, err = client.Restart(ctx)
		case "RestartIfStale":
			_, err = client.RestartIfStale(ctx)
		case "Stop":
			err = client.Stop(ctx)
		case "Status":
			_, err = client.Status(ctx)
		default:
			_, err = call(ctx, client, "pid")
		}
		done <- err
	}()
	select {
	case err := <-done:
		return fmt.Sprintf("%s within %s: %v", verb, limit, err)
	case <-time.After(limit + overdue):
		c.Errorf("%s has outlived its deadline of %s", verb, limit)
		return verb + " hangs"
	}
}

func (c *chaos) connect(r *rand.Rand) string {
	conn, err := dial(pick(r, c.address, c.socket))
	if err == nil {
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(200 * time.Millisecond))
		_, err = roundTrip(conn, "pid")
	}
	return fmt.Sprint(err)
}

// upgrade changes the program or its sockets, and has a client notice.
func (c *chaos) upgrade(r *rand.Rand) string {
	program, sockets := pick(r, "witness", "witness2"), r.IntN(3) > 0
	c.project.Lock()
	if err := os.Rename(c.link(testenv.Bin(program), "w.new"), filepath.Join(c.dir, "w")); err != nil {
		c.Error(err)
	}
	c.redeclare(sockets)
	c.project.Unlock()
	if c.overlap && r.IntN(3) == 0 {
		defer c.setControlFile("fail", "a broken upgrade")()
		program += ", broken"
	}
	return fmt.Sprintf("to %s, sockets %t, %s", program, sockets, c.ended(c.try("start", "d")))
}

// runByHand starts the daemon without the operation lock. It returns once the process has the
// instance lock or has exited.
func (c *chaos) runByHand(*rand.Rand) string {
	cmd := exec.Command(testenv.Bin("toolctl"), "run", "d")
	cmd.Dir, cmd.Env = c.dir, c.env
	if err := cmd.Start(); err != nil {
		c.Error(err)
		return ""
	}
	id, _ := proc.Identify(cmd.Process.Pid)
	go func() { _ = cmd.Wait() }()
	c.Cleanup(func() { _ = cmd.Process.Kill() })
	for deadline := time.Now().Add(time.Minute); id.Alive(); time.Sleep(2 * time.Millisecond) {
		if record := c.instance.Record(); record.Holder == id && record.Served {
			return fmt.Sprint(id.PID, " holds the instance lock")
		}
		if time.Now().After(deadline) {
			c.Errorf("process %d has neither taken the gate nor left", id.PID)
			break
		}
	}
	return fmt.Sprint(id.PID, " has left")
}

func (c *chaos) killOrFreezeClient(r *rand.Rand) string {
	args, sig := anyCommand(r), pick(r, syscall.SIGKILL, syscall.SIGKILL, syscall.SIGINT, syscall.SIGSTOP)
	cmd, wait := c.background(args...)
	time.Sleep(upTo(r, 60*time.Millisecond))
	_ = cmd.Process.Signal(sig) // it may have finished
	outcome := ""
	if sig == syscall.SIGSTOP {
		outcome = c.callWithin(r, upTo(r, 100*time.Millisecond))
		_ = cmd.Process.Signal(syscall.SIGCONT)
	}
	return fmt.Sprintf("%q %s: %d %s", args, sig, wait().code, outcome)
}

// victim returns the holder or its program, either of which may be gone.
func (c *chaos) victim(r *rand.Rand) proc.ID {
	holder, _, _ := c.instance.Holder()
	if program := c.instance.Record().Program.Leader; r.IntN(2) == 0 && program.PID != 0 {
		return program
	}
	return holder
}

func (c *chaos) killDaemon(r *rand.Rand) string {
	victim := c.victim(r)
	err := victim.Signal(syscall.SIGKILL)
	_ = victim.Wait(c.Context())
	return fmt.Sprint(victim.PID, err)
}

// freezeDaemon resumes the daemon only after a call has returned. This shows that the call does not
// wait past its deadline.
func (c *chaos) freezeDaemon(r *rand.Rand) string {
	victim := c.victim(r)
	err := victim.Signal(syscall.SIGSTOP)
	defer func() { _ = victim.Signal(syscall.SIGCONT) }()
	return fmt.Sprint(victim.PID, err, " ", c.callWithin(r, upTo(r, 300*time.Millisecond)))
}

func (c *chaos) deleteFile(r *rand.Rand) string {
	path := filepath.Join(string(c.instance), pick(r, "gate.lock", "op.lock", "record.json", "launch.json", "claim.json", "control.sock",
		"bell.sock", "notify.sock", "log", "launch.sh", "toolctl", ".", "../..", "../../../p/b.sock"))
	_ = os.RemoveAll(path) // it may be restored meanwhile
	return path
}

// reusePID leaves the files as they are once a crashed daemon's pids have gone
// to the unrelated process, and has a client read them.
func (c *chaos) reusePID(r *rand.Rand) string {
	record := c.instance.Record()
	if !record.Holder.Alive() {
		return "none runs"
	}
	for _, id := range []proc.ID{record.Holder, record.Program.Leader} {
		_, _ = id.Signal(syscall.SIGKILL), id.Wait(c.Context())
	}
	earlier := c.unrelated
	earlier.Start--
	record.Program = proc.Group{Leader: earlier}
	if r.IntN(2) == 0 {
		record.Holder, record.Session = earlier, proc.Group{Leader: earlier, Session: true}
	}
	// Hold the instance lock, or the next daemon's record could be overwritten.
	c.withInstanceLock(func() { _ = c.instance.WriteRecord(record) })
	return c.ended(c.try(pick(r, "start", "stop"), "d"))
}

func (c *chaos) withInstanceLock(f func()) {
	if gate, err := lock.Try(c.instance.InstanceLock()); err == nil {
		defer func() { _ = gate.Release() }()
		f()
	}
}
