package spawn

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func awkwardWords() []string {
	var everyByte []byte
	for b := range 255 {
		everyByte = append(everyByte, byte(b+1))
	}
	return []string{"$$", "${HOME}", "%h", ";", "", `["x"]`, "it's", `end\`, "é", "two\nlines\n", "*", "~", "-n", string(everyByte)}
}

func TestArgumentsArriveByteForByte(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		c.Argv = append([]string{"printf", `%s\0`}, awkwardWords()...)
		wantEnd(t, started(t, c), Exited, 0)
		got, err := os.ReadFile(c.Output)
		if want := strings.Join(awkwardWords(), "\x00") + "\x00"; err != nil || string(got) != want {
			t.Errorf("got %q (%v), want %q", got, err, want)
		}
	})
}

func TestEnvironmentIsTheSameEverywhere(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		want := []string{"line=1", "code=2", "status=3", "IFS=x"} // as the script's own are named
		for i, word := range awkwardWords() {
			want = append(want, fmt.Sprintf("V%d=%s", i, word))
		}
		var warnings bytes.Buffer
		c.Logger = slog.New(slog.NewTextHandler(&warnings, nil))
		c.Argv, c.Env = []string{"env", "-0"}, append([]string{"a.b=hidden", "hidden", "NOTIFY_SOCKET=x", "PWD=/stale"}, want...)
		w := started(t, c)
		wantEnd(t, w, Exited, 0)

		output, err := os.ReadFile(c.Output)
		check(t, err)
		got := slices.DeleteFunc(strings.Split(string(output), "\x00"), func(v string) bool {
			return v == "" || strings.HasPrefix(v, "SHLVL=") || strings.HasPrefix(v, "_=") // from bash as sh
		})
		want = append(want, "PWD="+c.Dir, "TOOLCTL_SPAWN="+w.id)
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Errorf("got  %q\nwant %q", got, want)
		}
		if log := warnings.String(); !strings.Contains(log, "a.b") || strings.Contains(log, "hidden") {
			t.Errorf("the warnings must name the variable and no value:\n%s", log)
		}
	})
}

func TestCallersEnvironmentIsPassedPrivately(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		const secret = "open-sesame"
		t.Setenv("TOKEN", secret)
		dropped := []string{"TOOLCTL_INSTANCE", "TOOLCTL_MANAGER", "TOOLCTL_FDS", "NOTIFY_SOCKET", "LISTEN_FDS", "WATCHDOG_USEC", "INVOCATION_ID"}
		for _, name := range dropped {
			t.Setenv(name, "leak")
		}
		w := started(t, c.shell(`echo "$$ $TOKEN $(umask)$`+strings.Join(dropped, "$")+`"; exec sleep 300`))
		if got, want := awaitLine(t, c.Output), fmt.Sprint(w.PID, " ", secret, " 0022"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
		// macOS hides the environment of its own programs.
		if id, _ := w.group.Leader.Getenv("TOOLCTL_SPAWN"); id != w.id && runtime.GOOS != "darwin" {
			t.Errorf("the top process has TOOLCTL_SPAWN=%q, want %q", id, w.id)
		}

		views := [][]string{{"ps", "-ww", "-o", "args", "-p", strconv.Itoa(w.group.Leader.PID)}}
		switch c.Backend {
		case Systemd:
			views = append(views, []string{"systemctl", "--user", "show", w.Unit})
		case Launchd:
			views = append(views, []string{"launchctl", "print", fmt.Sprintf("gui/%d/%s", os.Getuid(), w.Unit)})
		}
		for _, view := range views {
			out, err := exec.Command(view[0], view[1:]...).CombinedOutput()
			if err != nil || !bytes.Contains(out, []byte("worker.sh")) || bytes.Contains(out, []byte(secret)) {
				t.Errorf("%q must show the script and not the secret: %v\n%s", view, err, out)
			}
		}
		if out, _ := exec.Command("grep", "-rl", secret, c.Registry).Output(); len(out) > 0 {
			t.Errorf("the secret stays on disk in %s", out)
		}
	})
}

func TestWithoutARegistryNothingIsLeft(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		c.Registry, c.Output, c.Argv = "", "", []string{"sleep", "300"}
		w := started(t, c)
		if left, _ := filepath.Glob(filepath.Join(temporaryDir(), "*"+w.id+"*")); left != nil || entries(t, c.Dir) != nil {
			t.Errorf("it left %q and %q", left, entries(t, c.Dir))
		}
		testenv.Eventually(t, "the pid to be the command's", func() error {
			out, err := exec.Command("ps", "-o", "args=", "-p", strconv.Itoa(w.PID)).Output()
			if string(out) != "sleep 300\n" {
				return fmt.Errorf("it is %q (%w)", out, err)
			}
			return nil
		})
		check(t, syscall.Kill(w.PID, syscall.SIGINT))
		wantEnd(t, w, Gone, -1)
	})
}

func TestBadCommandsAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Command){
		"the command is empty":    func(c *Command) { c.Argv = nil },
		"was not found in PATH":   func(c *Command) { c.Argv = []string{"no-such-program"} },
		`"sh" was not found`:      func(c *Command) { c.Env = []string{"PATH=" + c.Dir} },
		"is a directory":          func(c *Command) { c.Argv = []string{c.Dir} },
		"NUL byte":                func(c *Command) { c.Env = []string{"A=\x00"} },
		"working directory":       func(c *Command) { c.Dir += "/missing" },
		"cannot write its output": func(c *Command) { c.Output += "/missing/out" },
		"cannot name a worker":    func(c *Command) { c.Name = "../x" },
		"without a registry":      func(c *Command) { c.Name, c.Registry = "x", "" },
		"is not known":            func(c *Command) { c.Backend = "runit" },
		"other users can write": func(c *Command) {
			check(t, os.Mkdir(c.Registry, 0o700))
			check(t, os.Chmod(c.Registry, 0o777))
		},
	} {
		good := newCommand(t, Detached).shell("true")
		c := good
		spoil(&c)
		if _, err := Start(t.Context(), c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
		if left, _ := os.ReadDir(good.Registry); slices.ContainsFunc(left, func(e os.DirEntry) bool { return e.Name()[0] != '.' }) {
			t.Errorf("%s: it left %v", want, left)
		}
	}
}

func TestConcurrentStartsOfOneNameRunOnce(t *testing.T) {
	c := newCommand(t, Detached).shell("echo ran")
	c.Name = "once"
	workers, errs := make([]Worker, 20), make([]error, 20)
	var starts sync.WaitGroup
	for i := range workers {
		starts.Go(func() { workers[i], errs[i] = Start(t.Context(), c) })
	}
	starts.Wait()
	for i, w := range workers {
		if errs[i] != nil || w != workers[0] {
			t.Fatalf("got %+v (%v), want %+v", w, errs[i], workers[0])
		}
	}
	wantRanOnce(t, c)
}

// wantRanOnce starts a command that prints "ran" again, as a restarted caller would.
func wantRanOnce(t *testing.T, c Command) {
	t.Helper()
	wantEnd(t, started(t, c), Exited, 0)
	if got, err := os.ReadFile(c.Output); string(got) != "ran\n" {
		t.Errorf("%s: the output is %q (%v), want one run", c.Name, got, err)
	}
}

func TestCallerKilledAtEachStage(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		for _, stage := range []string{"prepared", "launched", "identified", "committed"} {
			c := c.shell("echo ran")
			c.Name, c.Output = stage, filepath.Join(c.Dir, stage)
			out, err := caller(t, stage, c).Output()
			if err == nil || err.Error() != "signal: killed" {
				t.Fatalf("%s: the caller ended with %v", stage, err)
			}
			pid, _ := strconv.Atoi(strings.TrimSpace(string(out)))
			if top, err := proc.Identify(pid); err == nil {
				check(t, top.Wait(t.Context()))
			}
			if got, _ := os.ReadFile(c.Output); (len(got) > 0) != (stage == "committed") {
				t.Errorf("%s: the output is %q before the second start", stage, got)
			}
			wantRanOnce(t, c)
		}
		if left := entries(t, c.Registry); len(left) > 2+2*4 {
			t.Errorf("the registry holds %q", left)
		}
	})
}

func TestCallerKilledAtRandom(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		c = c.shell("echo ran")
		began := time.Now()
		started(t, c)
		span, random := time.Since(began), rand.New(rand.NewPCG(1, 2))
		for i := range 8 {
			c.Name, c.Output = strconv.Itoa(i), filepath.Join(c.Dir, strconv.Itoa(i))
			cmd := caller(t, "start", c)
			out, err := cmd.StdoutPipe()
			check(t, err)
			check(t, cmd.Start())
			_, err = bufio.NewReader(out).ReadString('\n')
			time.Sleep(time.Duration(random.Float64() * float64(span)))
			check(t, cmd.Process.Kill())
			_ = cmd.Wait()
			check(t, err)
			wantRanOnce(t, c)
		}
	})
}

func TestWorkerOutlivesItsCallersService(t *testing.T) {
	testenv.NeedSystemd(t)
	c := newCommand(t, "")
	c.Dir, c.Argv = testenv.ShortDir(t), []string{"sleep", "300"}
	c.Registry, c.Output = filepath.Join(c.Dir, "workers"), "" // systemd-run would expand a "$"
	run := func(args ...string) {
		t.Helper()
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%q: %v\n%s", args, err, out)
		}
	}
	run(append([]string{"systemd-run", "--user", "--collect", "--unit=caller", "--setenv=" + roleVariable + "=service"}, caller(t, "service", c).Args...)...)
	var seen inService
	testenv.Eventually(t, "the service to start its worker", func() error {
		data, _ := os.ReadFile(filepath.Join(c.Dir, "started"))
		return json.Unmarshal(data, &seen)
	})
	if seen.Worker.Backend != Systemd || !seen.Control.Alive() {
		t.Errorf("the service started %+v", seen)
	}

	run("systemctl", "--user", "stop", "caller")
	if seen.Control.Alive() {
		t.Error("a plain setsid child has survived, so this test shows nothing")
	}
	if status, err := seen.Worker.Status(); status.State != Running || syscall.Kill(seen.Worker.PID, 0) != nil {
		t.Errorf("the worker is %+v (%v)", status, err)
	}
	check(t, seen.Worker.Stop(t.Context(), time.Minute))
	wantEnd(t, seen.Worker, Exited, 128+int(syscall.SIGTERM))
	testenv.Eventually(t, "its unit to go", func() error {
		out, err := exec.Command("systemctl", "--user", "list-units", "--all", "--no-legend", seen.Worker.Unit).Output()
		if len(out) > 0 {
			return fmt.Errorf("%s", out)
		}
		return err
	})
}
