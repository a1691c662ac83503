package examples_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/examples/jobd/api"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// A heldJob runs until it is released, and then exits with its id as the status.
type heldJob struct {
	id      string
	process proc.ID
}

func (m machine) hold(id int) heldJob {
	m.Helper()
	name := strconv.Itoa(id)
	m.check(syscall.Mkfifo("gate"+name, 0o600))
	m.want(0, name, "jobd", "submit", "sh", "-c", `echo ran >>runs$0; read line <gate$0; echo done; exit $0`, name)
	var reply struct{ Answer api.Job }
	m.check(json.Unmarshal([]byte(m.begin(`{"method":"show","request":`+name+"}\n", "jobd", "stdio")(0)), &reply))
	process, err := proc.Identify(reply.Answer.PID)
	m.check(err)
	return heldJob{name, process}
}

func (m machine) release(j heldJob) {
	m.Helper()
	if !j.process.Alive() {
		m.Fatalf("job %s has not survived", j.id)
	}
	m.check(errors.Join(os.WriteFile("gate"+j.id, []byte("\n"), 0), j.process.Wait(m.Context())))
}

func (m machine) wantRanOnce(j heldJob) {
	m.Helper()
	code, _ := strconv.Atoi(j.id)
	m.run(code, "jobd", "wait", j.id)
	m.want(0, "done", "jobd", "logs", j.id)
	if runs, err := os.ReadFile("runs" + j.id); string(runs) != "ran\n" {
		m.Errorf("job %s has logged %q (%v), want one run", j.id, runs, err)
	}
}

func (m machine) killDaemon() {
	m.Helper()
	process, err := proc.Identify(m.status().PID)
	m.check(err)
	m.check(errors.Join(process.Signal(syscall.SIGKILL), process.Wait(m.Context())))
}

func TestJobsSurviveAKillAndAnUpgrade(t *testing.T) {
	onEachBackend(t, "jobd", func(m machine) {
		m.link("jobd", "jobd-1")
		jobs := []heldJob{m.hold(1), m.hold(2), m.hold(3)}
		waiter := m.begin("", "jobd", "wait", "3")
		m.killDaemon()
		m.release(jobs[0])
		m.wantRanOnce(jobs[0])
		m.want(0, "version: 1.0.0 (fresh)", "jobd", "status")

		m.link("jobd", "jobd-2")
		m.want(0, "running", "jobd", "list")
		m.want(0, "version: 1.0.0 (stale)", "jobd", "status")
		jobs = append(jobs, m.hold(4))
		m.want(0, "version: 2.0.0 (fresh)", "jobd", "status")
		m.want(0, "backend: "+m.backend, "jobd", "status")
		for _, j := range jobs[1:] {
			m.release(j)
			m.wantRanOnce(j)
		}
		waiter(3)
		if orphans := m.run(0, "jobd", "orphans"); orphans != "" {
			m.Errorf("there are orphans: %s", orphans)
		}
	})
}

func TestKillsInTheMiddleOfSubmissions(t *testing.T) {
	for _, backend := range []string{"detached", "systemd"} {
		t.Run(backend, func(t *testing.T) {
			m := newMachine(t, "jobd", backend)
			m.link("jobd", "jobd-1")
			random := rand.New(rand.NewPCG(1, 2))
			var want []string
			for range 3 {
				// An asked-for restart keeps the kills from counting as a crash loop.
				m.run(0, "jobd", "stop")
				m.begin("", "jobd", "stdio")(0)
				var submissions []func(int) string
				for range 5 {
					code := strconv.Itoa(len(want))
					want = append(want, code)
					submissions = append(submissions, m.begin("", "jobd", "submit", "sh", "-c", "echo $0 >>runs; exit $0", code))
				}
				time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond)
				m.killDaemon()
				for i, submission := range submissions {
					m.run(len(want)-len(submissions)+i, "jobd", "wait", submission(0))
				}
			}
			runs, err := os.ReadFile("runs")
			got := strings.Fields(string(runs))
			slices.Sort(got)
			if slices.Sort(want); !slices.Equal(got, want) {
				t.Errorf("these have run: %q (%v)\nwant each once: %q", got, err, want)
			}
		})
	}
}

func TestStopLeavesJobsUnlessItKills(t *testing.T) {
	onEachBackend(t, "jobd", func(m machine) {
		m.link("jobd", "jobd-1")
		finishing, cancelled, killed := m.hold(1), m.hold(2), m.hold(3)
		m.run(0, "jobd", "stop")
		m.release(finishing)
		m.want(3, "state: stopped", "jobd", "status")
		m.wantRanOnce(finishing)

		m.run(0, "jobd", "cancel", cancelled.id)
		if cancelled.process.Alive() || !killed.process.Alive() {
			m.Error("cancel must end its own job, and no other")
		}
		m.run(0, "jobd", "stop", "--kill")
		if killed.process.Alive() {
			m.Error("a job has outlived stop --kill")
		}
		m.run(143, "jobd", "wait", killed.id)
		if list := m.run(0, "jobd", "list"); !regexp.MustCompile(`\n1 +exited +1 .*\n2 +cancelled +143 .*\n3 +exited +143 `).MatchString(list) {
			m.Errorf("the list is\n%s", list)
		}
	})
}

func TestReadingStartsNothing(t *testing.T) {
	m := newMachine(t, "jobd", "detached")
	m.link("jobd", "jobd-1")
	read := func() {
		for _, command := range []string{"list", "logs 1", "orphans", "status"} {
			m.run(3, strings.Fields("jobd "+command)...)
		}
	}
	read()
	if _, err := os.Stat("state"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("reading has made the state directory: %v", err)
	}
	m.run(0, "jobd", "submit", "true")
	m.run(0, "jobd", "stop")
	read()
	if state := m.status().State; state != supervisor.Stopped {
		t.Errorf("it is %s", state)
	}
}

func TestJobdTakesAnyTextAndRefusesBadInput(t *testing.T) {
	m := newMachine(t, "jobd", "detached")
	m.link("jobd", "jobd-1")
	t.Setenv("VALUE", "\xfe$x")
	m.run(0, "jobd", "wait", m.run(0, "jobd", "submit", "--", "sh", "-c", `printf '%s|' "$0" "$VALUE" "$PWD"`, "\xff\x1b[2J"))
	m.want(0, "\xff\x1b[2J|\xfe$x|"+m.dir+"|", "jobd", "logs", "1")
	m.want(0, `"\xff\x1b[2J"`, "jobd", "list")

	m.want(1, "was not found in PATH", "jobd", "submit", "no-such-program")
	m.want(1, "there is no job 9", "jobd", "wait", "9")
	m.want(1, "is not the id of a job", "jobd", "cancel", "x")
	m.want(2, "usage:", "jobd", "stop", "--now")
	m.want(2, "usage:", "jobd", "submit", "--help")
	replies := m.begin("nonsense\n"+`{"method":"dance"}`+"\n"+`{"method":"wait","request":1}`+"\n", "jobd", "stdio")(0)
	if !regexp.MustCompile(`^{"error":.*\n{"error":.*dance.*\n{"answer":.*"state":"exited".*$`).MatchString(replies) {
		t.Errorf("the replies are\n%s", replies)
	}
}

func TestLosingTheStoreLeavesOrphans(t *testing.T) {
	m := newMachine(t, "jobd", "detached")
	m.link("jobd", "jobd-1")
	orphan := m.hold(1)
	m.run(0, "jobd", "stop")
	stores, _ := filepath.Glob("state/jobd/*/*/store")
	m.check(os.RemoveAll(stores[0]))

	m.want(0, "1", "jobd", "submit", "false")
	m.run(1, "jobd", "wait", "1")
	m.want(0, fmt.Sprintf("pid %d,", orphan.process.PID), "jobd", "orphans")
	if m.run(0, "jobd", "stop", "--kill"); orphan.process.Alive() {
		t.Error("the orphan has outlived stop --kill")
	}
}

func TestJobdInstallsItself(t *testing.T) {
	for _, backend := range []string{"systemd", "launchd"} {
		t.Run(backend, func(t *testing.T) {
			m := newMachine(t, "jobd", backend)
			m.link("jobd", "jobd-1")
			job := m.hold(1)
			file := strings.Fields(m.run(0, "jobd", "install"))[1]
			status := m.status()
			if !status.Installed || status.State != supervisor.Ready || !strings.HasPrefix(filepath.Base(file), status.Unit) {
				t.Fatalf("it wrote %q, and its status is %+v", file, status)
			}
			if backend == "systemd" {
				m.run(0, "systemctl", "--user", "restart", status.Unit)
			}
			m.killDaemon()
			testenv.Eventually(t, "the manager to restart it", func() error {
				if now := m.status(); now.State != supervisor.Ready || now.PID == status.PID {
					return fmt.Errorf("it is %+v", now)
				}
				return nil
			})

			m.want(0, "removed "+file, "jobd", "uninstall")
			if _, err := os.Lstat(file); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("%s is left: %v", file, err)
			}
			m.release(job)
			m.wantRanOnce(job)
		})
	}
}
