package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// backend is a way to run a daemon.
type backend string

const (
	detached  backend = "detached"  // with no service manager
	transient backend = "transient" // systemd
	installed backend = "installed" // systemd
	job       backend = "launchd"
	agent     backend = "launchd-installed"
)

var (
	// Installed agents have tests of their own. They differ little from jobs
	// otherwise, and join every test only when TOOLCTL_TEST_AGENTS is set.
	everywhere = append([]backend{detached, transient, installed, job}, optionalAgents()...)
	managed    = []backend{transient, installed, job, agent}
	systemd    = []backend{transient, installed}
)

func optionalAgents() []backend {
	if os.Getenv("TOOLCTL_TEST_AGENTS") == "" {
		return nil
	}
	return []backend{agent}
}

// name is what the status calls the backend.
func (b backend) name() string {
	switch b {
	case transient, installed:
		return "systemd"
	case job, agent:
		return "launchd"
	}
	return "detached"
}

func (b backend) installs() bool { return b == installed || b == agent }

// firstCommand is the command that first brings up a daemon without sockets.
func (b backend) firstCommand() string {
	if b.installs() {
		return "install"
	}
	return "start"
}

// world is a project directory with a state directory of its own. When its test
// ends, it checks that two programs never ran at once, and that a stop leaves nothing.
type world struct {
	*testing.T
	backend backend
	// native makes witness declare a native daemon.
	native bool
	// root holds dir, which is the project, state, and the witness's own files.
	root, dir, state string
	env              []string
	// toolctl is the binary that try runs.
	toolctl string
}

// on runs a test in parallel on each of the backends.
func on(t *testing.T, backends []backend, test func(*world)) {
	t.Parallel()
	each(t, backends, false, test)
}

// hostedAndNative is on, once with a keeper and once without.
func hostedAndNative(t *testing.T, backends []backend, test func(*world)) {
	t.Parallel()
	each(t, backends, false, test)
	each(t, backends, true, test)
}

func each(t *testing.T, backends []backend, native bool, test func(*world)) {
	for _, b := range backends {
		if platform.MacOS && b.name() == "systemd" {
			continue
		}
		t.Run(string(b)+map[bool]string{true: "-native"}[native], func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, b)
			w.native = native
			test(w)
		})
	}
}

func newWorld(t *testing.T, b backend) *world {
	root := must(filepath.EvalSymlinks(testenv.ShortDir(t)))
	w := &world{T: t, backend: b, root: root, dir: filepath.Join(root, "p"), state: filepath.Join(root, "s"), toolctl: testenv.Bin("toolctl")}
	for _, dir := range []string{"p", "run", "home"} {
		w.check(os.Mkdir(filepath.Join(root, dir), 0o700))
	}
	w.env = []string{"PATH=/opt/homebrew/bin:/usr/local/bin:/usr/bin:/bin", "TOOLCTL_STATE_DIR=" + w.state, "HOME=" + filepath.Join(root, "home"),
		"XDG_RUNTIME_DIR=" + filepath.Join(root, "run")}
	w.setenv(testenv.Patience...)
	switch b.name() {
	case "systemd":
		testenv.NeedSystemd(t)
		w.setenv("HOME="+os.Getenv("HOME"), "XDG_RUNTIME_DIR="+os.Getenv("XDG_RUNTIME_DIR"))
	case "launchd":
		w.setenv(launchdtest.Start(t, testenv.Bin("launchctl"), filepath.Join(root, "home"))...)
		w.setenv("TOOLCTL_BACKEND=launchd")
	default:
		if runtime.GOOS == "darwin" {
			w.setenv("TOOLCTL_BACKEND=detached")
		}
	}
	t.Cleanup(w.finish)
	return w
}

func (w *world) finish() {
	os.Remove(filepath.Join(w.root, "linger"))
	if w.Failed() {
		for _, pattern := range []string{"journal", "s/*/*/history.jsonl", "s/*/*/log", "s/*/*/record.json"} {
			for _, path := range must(filepath.Glob(filepath.Join(w.root, pattern))) {
				data, _ := os.ReadFile(path)
				w.Logf("%s:\n%s", path, data[max(0, len(data)-3000):])
			}
		}
	}
	if _, err := os.Stat(w.dir); err != nil {
		w.dir = w.root
	}
	if r := w.try("stop", "--all", "--kill"); r.code != 0 {
		w.Errorf("the final stop failed: %s", r)
	}
	for _, st := range w.statuses("--all") {
		if st.Installed {
			w.try("uninstall", st.Name)
		}
	}
	if duplicates := w.journal("duplicate"); len(duplicates) > 0 {
		w.Errorf("two programs ran at once: %v", duplicates)
	}
	w.expectNoProgram()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// setenv changes the environment of later commands. Later values win.
func (w *world) setenv(variables ...string) { w.env = append(w.env, variables...) }

// write puts a file into the project.
func (w *world) write(name, content string) {
	w.Helper()
	path := filepath.Join(w.dir, name)
	w.check(os.MkdirAll(filepath.Dir(path), 0o700))
	w.check(testenv.WriteProgram(path+".new", []byte(content)))
	w.check(os.Rename(path+".new", path))
}

// quote returns a string or a list of them as TOML.
func quote[T string | []string](value T) string { return string(must(json.Marshal(value))) }

// declare writes a manifest with the one daemon "d", which runs the witness.
func (w *world) declare(keys ...string) {
	w.Helper()
	w.write("toolctl.toml", w.witness("d", []string{testenv.Bin("witness")}, keys...))
}

// witness returns the table of a daemon. Its command starts with argv[0] and the
// witness's own flags, and ends with the rest of argv.
func (w *world) witness(name string, argv []string, keys ...string) string {
	command := []string{argv[0], "-dir", w.root}
	has := func(key string) bool {
		return slices.ContainsFunc(keys, func(line string) bool { return strings.HasPrefix(line, key+" ") })
	}
	if w.native {
		command, keys = append(command, "-native"), append([]string{"native = true"}, keys...)
	} else if !has("ready") {
		keys = append([]string{`ready = "notify"`}, keys...)
	}
	return fmt.Sprintf("[daemon.%s]\ncommand = %s\n%s\n", name, quote(append(command, argv[1:]...)), strings.Join(keys, "\n"))
}

// result is how a command has ended.
type result struct {
	args           []string
	stdout, stderr string
	code           int
}

func (r result) String() string {
	return fmt.Sprintf("%q exited with %d\n%s%s", r.args, r.code, r.stdout, r.stderr)
}

// command prepares a program to run in the project, with the world's environment.
func (w *world) command(program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	cmd := exec.CommandContext(ctx, program, args...)
	runtime.AddCleanup(cmd, func(cancel context.CancelFunc) { cancel() }, cancel)
	cmd.Dir, cmd.Env, cmd.WaitDelay = w.dir, slices.Clone(w.env), 20*time.Second
	return cmd
}

// capture runs a command. A descriptor that leaks to a daemon shows as an error.
func capture(cmd *exec.Cmd) result {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	r := result{args: cmd.Args, stdout: stdout.String(), stderr: stderr.String()}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		r.code = exit.ExitCode()
	} else if err != nil {
		r.code, r.stderr = -1, r.stderr+err.Error()
	}
	return r
}

// try runs toolctl.
func (w *world) try(args ...string) result {
	return capture(w.command(w.toolctl, args...))
}

// run runs toolctl, which has to succeed.
func (w *world) run(args ...string) result {
	w.Helper()
	return w.expect(w.try(args...), 0)
}

// expect checks an exit status, and that the output holds each of the texts.
func (w *world) expect(r result, code int, texts ...string) result {
	w.Helper()
	if r.code != code {
		w.Fatalf("want status %d, but %s", code, r)
	}
	for _, text := range texts {
		if !strings.Contains(r.stdout+r.stderr, text) {
			w.Fatalf("want %q in the output, but %s", text, r)
		}
	}
	return r
}

// systemctl runs systemctl --user, which has to succeed.
func (w *world) systemctl(args ...string) string {
	w.Helper()
	return strings.TrimSpace(w.expect(capture(w.command("systemctl", append([]string{"--user"}, args...)...)), 0).stdout)
}

// launchctl runs launchctl, which has to succeed.
func (w *world) launchctl(args ...string) string {
	w.Helper()
	return w.expect(capture(launchdtest.Command(w.env, args...)), 0).stdout
}

// guiTarget returns launchctl's name for the login's domain, or for a job in it.
func guiTarget(label ...string) string {
	return strings.Join(append([]string{"gui", strconv.Itoa(os.Getuid())}, label...), "/")
}

// up starts the daemon "d", after installing it where the backend calls for that.
func (w *world) up() supervisor.Status {
	w.Helper()
	if w.backend.installs() {
		w.run("install")
	}
	w.run("start")
	st := w.status()
	if st.State != supervisor.Ready || string(st.Backend) != w.backend.name() || st.Installed != w.backend.installs() {
		w.Fatalf("after a start on %s: %+v", w.backend, st)
	}
	return st
}

// arm makes the sockets of "d" listen, and starts nothing.
func (w *world) arm() {
	w.Helper()
	if w.backend.installs() {
		w.run("install")
	} else {
		w.run("start", "--lazy")
	}
}

func (w *world) statuses(args ...string) (all []supervisor.Status) {
	w.Helper()
	r := w.try(append([]string{"status", "--json"}, args...)...)
	if err := json.Unmarshal([]byte(r.stdout), &all); err != nil {
		w.Fatalf("%v: %s", err, r)
	}
	for _, st := range all {
		if st.State == supervisor.Ready && st.PID == 0 {
			w.Errorf("it is ready without a program: %+v", st)
		}
	}
	return all
}

// status returns that of the daemon "d".
func (w *world) status() supervisor.Status {
	w.Helper()
	return w.statuses("d")[0]
}

// await returns the status of "d" once it is in the given state.
func (w *world) await(state supervisor.State) supervisor.Status {
	w.Helper()
	return w.awaitStatus(string(state), func(st supervisor.Status) bool { return st.State == state })
}

// awaitSuccessor returns the status of "d" once it is ready with another pid.
func (w *world) awaitSuccessor(pid int) supervisor.Status {
	w.Helper()
	return w.awaitStatus("ready again", func(st supervisor.Status) bool { return st.State == supervisor.Ready && st.PID != pid })
}

func (w *world) awaitStatus(what string, good func(supervisor.Status) bool) (st supervisor.Status) {
	w.Helper()
	testenv.Eventually(w, "the daemon is "+what, func() error {
		if st = w.status(); !good(st) {
			return fmt.Errorf("%+v", st)
		}
		return nil
	})
	return st
}

// instanceDir returns the state directory of "d".
func (w *world) instanceDir() string {
	return filepath.Join(w.state, "toolctl", toolctl.Spec{Name: "d", Project: w.dir}.ID())
}
