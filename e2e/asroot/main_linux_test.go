// Package asroot holds the tests that take root to set up: those with a second
// user, and those with a full disk. toolctl itself runs unprivileged in them.
package asroot

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// The users have no accounts, and exist only as these numbers.
const owner, neighbour = 4243, 4244

func TestMain(m *testing.M) {
	testenv.Plain(m,
		testenv.Program{Name: "toolctl", Package: "./cmd/toolctl"},
		testenv.Program{Name: "witness", Package: "./e2e/testdata/witness"},
	)
}

// isolated runs a test, hosted and native, as root in mount, process and network
// namespaces of its own. Whatever it mounts, starts or binds ends with it.
func isolated(t *testing.T, test func(*project)) {
	const inside = "TOOLCTL_TEST_ISOLATED"
	t.Parallel()
	if os.Getenv(inside) != "" {
		t.Run("hosted", func(t *testing.T) { test(newProject(t, `ready = "notify"`)) })
		t.Run("native", func(t *testing.T) { test(newProject(t, "native = true", "-native")) })
		return
	}
	wrapper := []string{"unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child", "env", inside + "=1"}
	if os.Geteuid() != 0 {
		wrapper = append([]string{"sudo", "--non-interactive", "--preserve-env"}, wrapper...)
	}
	if out, err := exec.Command(wrapper[0], slices.Concat(wrapper[1:], []string{"true"})...).CombinedOutput(); err != nil {
		testenv.Skip(t, fmt.Sprintf("it takes root, or sudo without a password: %s (%v)", out, err))
	}
	args := slices.Concat(wrapper[1:], []string{must(os.Executable()), "-test.run=^" + t.Name() + "$", "-test.timeout=5m", "-test.v"})
	out, err := exec.Command(wrapper[0], args...).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Fatalf("%v\n%s", err, out)
	}
}

// project is the owner's directory, with one daemon "d" that runs the witness.
type project struct {
	*testing.T
	// root is open to everyone, as /tmp is.
	root, dir, state string
	manifest         string
}

func newProject(t *testing.T, key string, flags ...string) *project {
	root := testenv.ShortDir(t)
	p := &project{T: t, root: root, dir: filepath.Join(root, "p"), state: filepath.Join(root, "p", "s")}
	p.check(os.Chmod(root, 0o777|os.ModeSticky))
	p.check(os.Mkdir(p.dir, 0o755))
	p.check(os.Chown(p.dir, owner, owner))
	command := must(json.Marshal(append([]string{testenv.Bin("witness"), "-dir", p.dir}, flags...)))
	p.manifest = fmt.Sprintf("[daemon.d]\ncommand = %s\n%s\nsockets = { a = \"a.sock\" }\n", command, key)
	p.declare()
	t.Cleanup(func() {
		p.try(owner, "stop")
		if journal, _ := os.ReadFile(filepath.Join(p.dir, "journal")); strings.Contains(string(journal), "duplicate") {
			t.Errorf("two programs ran at once:\n%s", journal)
		}
	})
	return p
}

func (p *project) declare(keys ...string) {
	p.check(os.WriteFile(filepath.Join(p.dir, "toolctl.toml"), []byte(p.manifest+strings.Join(keys, "\n")), 0o644))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (p *project) check(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

func (p *project) instance() instance.Dir {
	return instance.For(p.state, toolctl.Spec{App: "toolctl", Name: "d", Project: p.dir})
}

// try runs toolctl as a user, with the loosest umask.
func (p *project) try(user uint32, args ...string) (output string, ok bool) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", slices.Concat([]string{"-c", `umask 0; exec "$0" "$@"`, testenv.Bin("toolctl")}, args)...)
	cmd.Dir, cmd.SysProcAttr = p.dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
	cmd.Env = []string{"PATH=/usr/bin:/bin", "HOME=" + p.dir, "TOOLCTL_STATE_DIR=" + p.state, "TOOLCTL_BACKEND=detached", "TOOLCTL_HANDSHAKE_TIMEOUT=20s"}
	out, err := cmd.CombinedOutput()
	if ctx.Err() != nil {
		p.Fatalf("%q hangs: %s", args, out)
	}
	return string(out), err == nil
}

// run runs toolctl as the owner, which has to succeed.
func (p *project) run(args ...string) string {
	p.Helper()
	out, ok := p.try(owner, args...)
	if !ok {
		p.Fatalf("%q has failed: %s", args, out)
	}
	return out
}

// refuse runs toolctl, which has to fail and say why.
func (p *project) refuse(user uint32, why string, args ...string) {
	p.Helper()
	if out, ok := p.try(user, args...); ok || !strings.Contains(out, why) {
		p.Fatalf("want %q to fail with %q, got success %t: %s", args, why, ok, out)
	}
}

func (p *project) status() supervisor.Status {
	p.Helper()
	var all []supervisor.Status
	p.check(json.Unmarshal([]byte(p.run("status", "--json")), &all))
	return all[0]
}

// ask sends the witness one line, and returns the pid that answers.
func (p *project) ask(line string) int {
	p.Helper()
	conn, err := net.Dial("unix", filepath.Join(p.dir, "a.sock"))
	p.check(err)
	defer conn.Close()
	p.check(conn.SetDeadline(time.Now().Add(time.Minute)))
	fmt.Fprintln(conn, line)
	answer, err := bufio.NewReader(conn).ReadString('\n')
	p.check(err)
	return must(strconv.Atoi(strings.TrimSpace(answer)))
}
