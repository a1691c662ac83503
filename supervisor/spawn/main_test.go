package spawn

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
)

// roleVariable has the test binary play a caller, with a Command as its argument.
const roleVariable = "SPAWN_TEST_ROLE"

func TestMain(m *testing.M) {
	if role := os.Getenv(roleVariable); role != "" {
		var c Command
		must(json.Unmarshal([]byte(os.Args[1]), &c))
		play(role, c)
	}
	testenv.Main(m, testenv.Program{Name: "launchctl", Package: "./internal/testing/testenv/launchctl"})
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// inService is what a caller inside a service has started.
type inService struct {
	Worker  Worker
	Control proc.ID
}

func play(role string, c Command) {
	ctx := context.Background()
	dieIf := func(stage string) {
		if role == stage {
			must(syscall.Kill(os.Getpid(), syscall.SIGKILL))
			time.Sleep(time.Minute)
		}
	}
	switch role {
	case "service":
		w, err := Start(ctx, c)
		must(err)
		control, err := proc.Start(proc.Command{Path: "/bin/sh", Args: []string{"sh", "-c", "exec sleep 300"}, Env: os.Environ(), Session: true})
		must(err)
		data, err := json.Marshal(inService{w, control.ID})
		must(errors.Join(err, files.Replace(filepath.Join(c.Dir, "started"), data, 0o600)))
		time.Sleep(5 * time.Minute)
	case "start":
		fmt.Println("starting")
		_, err := Start(ctx, c)
		must(err)
		time.Sleep(time.Minute)
	}
	l, err := c.resolve()
	must(err)
	a := &attempt{worker: Worker{Name: c.Name, Registry: c.Registry, id: fmt.Sprint("killed", os.Getpid())}}
	must(makeRegistry(c.Registry))
	must(a.prepare(l))
	dieIf("prepared")
	top, err := a.launch(ctx, l)
	must(err)
	fmt.Println(top.PID)
	dieIf("launched")
	must(a.identify(ctx, top))
	dieIf("identified")
	must(a.commit())
	dieIf("committed")
	log.Fatal("no such role: ", role)
}

func caller(t *testing.T, role string, c Command) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	check(t, err)
	data, err := json.Marshal(c)
	check(t, err)
	cmd := exec.Command(self, string(data))
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role), os.Stderr
	return cmd
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// onEachBackend gives test a Command with a directory, a registry and an output.
func onEachBackend(t *testing.T, test func(t *testing.T, c Command)) {
	for _, backend := range []Backend{Detached, Systemd, Launchd} {
		t.Run(string(backend), func(t *testing.T) {
			switch backend {
			case Systemd:
				testenv.NeedSystemd(t)
			case Launchd:
				for _, variable := range launchdtest.Start(t, testenv.Bin("launchctl"), testenv.ShortDir(t)) {
					name, value, _ := strings.Cut(variable, "=")
					t.Setenv(name, value)
				}
			}
			test(t, newCommand(t, backend))
		})
	}
}

func newCommand(t *testing.T, backend Backend) Command {
	dir := filepath.Join(testenv.ShortDir(t), `o'b 5%o d$x;`)
	check(t, os.Mkdir(dir, 0o700))
	c := Command{Dir: dir, Output: filepath.Join(dir, "out"), Registry: filepath.Join(dir, "workers"), Backend: backend}
	t.Cleanup(func() { _ = StopAll(context.Background(), c.Registry, 0) }) // some tests damage it
	return c
}

func (c Command) shell(script string) Command {
	c.Argv = []string{"sh", "-c", script}
	return c
}

func started(t *testing.T, c Command) Worker {
	t.Helper()
	w, err := Start(t.Context(), c)
	check(t, err)
	t.Cleanup(func() { check(t, w.Stop(context.Background(), 0)) })
	return w
}

func wantEnd(t *testing.T, w Worker, state State, code int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	got, err := w.Wait(ctx)
	check(t, err)
	if got.State != state || got.Code != code || got.Ended.IsZero() == (state == Exited) {
		t.Errorf("it ended as %+v, want %s with %d", got, state, code)
	}
	if again, err := w.Status(); err != nil || again != got {
		t.Errorf("Status says %+v (%v), and Wait said %+v", again, err, got)
	}
}

// awaitLine returns a file's content once it ends in a newline.
func awaitLine(t *testing.T, path string) (line string) {
	t.Helper()
	testenv.Eventually(t, path, func() error {
		data, err := os.ReadFile(path)
		var whole bool
		if line, whole = strings.CutSuffix(string(data), "\n"); !whole {
			return errors.Join(err, errors.New("no whole line"))
		}
		return nil
	})
	return line
}

func entries(t *testing.T, dir string) (names []string) {
	t.Helper()
	list, err := os.ReadDir(dir)
	check(t, err)
	for _, entry := range list {
		names = append(names, entry.Name())
	}
	return names
}
