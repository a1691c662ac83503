package sysinit

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

const atBoot = `autostart = "login"`

func TestLifecycle(t *testing.T) {
	onMachines(t, func(t *testing.T, init string) {
		t.Setenv("INSTALLERS_TOKEN", "secret")
		req := serving(t, awkward, atBoot)
		req.DryRun = true
		preview := must(Install(t.Context(), req))(t)
		if left := traces(t); left != "" {
			t.Fatalf("a dry run wrote %s", left)
		}

		req.DryRun = false
		mask := syscall.Umask(0o077)
		result := must(Install(t.Context(), req))(t)
		syscall.Umask(mask)
		if result.Init != init || len(result.Paths) == 0 || !slices.Equal(result.Paths, preview.Paths) {
			t.Fatalf("install = %+v after the preview %+v", result, preview)
		}
		first := ask(t)
		if first.UID != testerID || !slices.Equal(first.Args, []string{awkward}) || slices.Contains(first.Env, "INSTALLERS_TOKEN=secret") {
			t.Fatalf("answer = %+v", first)
		}
		if out := asTester(req, "status", "--json"); !strings.Contains(out, `"ready"`) || !strings.Contains(out, fmt.Sprint(`"pid": `, first.PID)) {
			t.Errorf("status = %s, want ready with pid %d", out, first.PID)
		}
		if out := asTester(req, "logs"); strings.Count(out, "answering") != 1 {
			t.Errorf("logs = %q, want the program's line once", out)
		}
		if out := must(tool(t.Context(), "find", "/run/tester", "!", "-uid", "4242"))(t); out != "" {
			t.Errorf("root has left %s", out)
		}
		check(t, administer(t, init, req, "status"))

		if again := must(Install(t.Context(), req))(t); len(again.Paths) > 0 || ask(t).PID != first.PID {
			t.Errorf("a second install changed %q, or restarted it", again.Paths)
		}
		req = serving(t, "edited", atBoot)
		must(Install(t.Context(), req))(t)
		if got := ask(t).Args; !slices.Equal(got, []string{"edited"}) {
			t.Errorf("after an edit and an install, arguments = %q", got)
		}

		program := must(proc.Identify(ask(t).PID))(t)
		check(t, administer(t, init, req, "stop"))
		if program.Alive() || administer(t, init, req, "status") == nil {
			t.Error("it runs after a stop")
		}
		boot(t, init)
		check(t, administer(t, init, req, "status"))
		program = must(proc.Identify(ask(t).PID))(t)

		check(t, os.Remove(req.Manifest))
		removed := must(Uninstall(t.Context(), Request{Spec: req.Spec}))(t)
		if !slices.Equal(removed.Paths, result.Paths) || traces(t) != "" || program.Alive() {
			t.Errorf("uninstall removed %q and left %q; alive: %t", removed.Paths, traces(t), program.Alive())
		}
		if again := must(Uninstall(t.Context(), req))(t); len(again.Paths) > 0 {
			t.Errorf("a second uninstall removed %q", again.Paths)
		}
	}, sysvInit, openrcInit, instance.Systemd)
}

func TestFailedInstallIsRolledBack(t *testing.T) {
	onMachines(t, func(t *testing.T, _ string) {
		_, err := Install(t.Context(), serving(t, "fail", atBoot, `ready = "notify"`))
		wantError(t, err, "exited with status 1", "rolled back")
		if failed, ok := errors.AsType[*supervisor.StartError](err); !ok || !strings.Contains(strings.Join(failed.Log, "\n"), "out of answers") {
			t.Errorf("error = %#v, want one with the program's output", failed)
		}
		if left := traces(t); left != "" {
			t.Fatalf("it left %s", left)
		}

		req := serving(t, "fine", atBoot)
		must(Install(t.Context(), req))(t)
		before := traces(t)
		// This account cannot enter the program's directory.
		check(t, os.Mkdir("/srv/private", 0o700))
		check(t, os.Chown("/srv/private", testerID, testerID))
		req = serving(t, "fine", atBoot, `dir = "/srv/private"`)
		req.User = "nobody"
		_, err = Install(t.Context(), req)
		wantError(t, err, "rolled back")
		if got := ask(t); got.UID != testerID || len(traces(t)) != len(before) {
			t.Errorf("answer = %+v, files = %s; want the earlier install", got, traces(t))
		}
	}, sysvInit, openrcInit, instance.Systemd)
}

func TestFullDiskKeepsTheScript(t *testing.T) {
	onMachines(t, func(t *testing.T, init string) {
		req := serving(t, "fine", atBoot)
		must(Install(t.Context(), req))(t)
		before := traces(t)
		check(t, run(t.Context(), "mount", "-o", "remount,size=64k", initDir))
		wantError(t, os.WriteFile(initDir+"/.filler", make([]byte, 1<<20), 0o600), "no space")
		_, err := Install(t.Context(), req)
		wantError(t, err, "no space")
		check(t, administer(t, init, req, "status"))
		if after := traces(t); len(after) != len(before) {
			t.Errorf("files = %s, want %s", after, before)
		}
	}, openrcInit)
}

func TestNativeDaemon(t *testing.T) {
	onMachines(t, func(t *testing.T, init string) {
		req := declare(t, awkward, "native", "native = true")
		must(Install(t.Context(), req))(t)
		if out := asTester(req, "status", "--json"); !strings.Contains(out, `"ready"`) {
			t.Errorf("status = %s", out)
		}
		testenv.Eventually(t, "its output", func() error {
			out := asTester(req, "logs")
			if init == instance.Systemd {
				out, _ = tool(t.Context(), "journalctl", "--unit", serviceName(req.Spec))
			}
			if !strings.Contains(out, "answering") {
				return errors.New(out)
			}
			return nil
		})
		must(Uninstall(t.Context(), req))(t)
		if out := asTester(req, "status", "--json"); !strings.Contains(out, `"stopped"`) {
			t.Errorf("status = %s", out)
		}
	}, sysvInit, instance.Systemd)
}

func TestSocketActivation(t *testing.T) {
	onMachines(t, func(t *testing.T, _ string) {
		req := serving(t, "lazy")
		result := must(Install(t.Context(), req))(t)
		if out := must(tool(t.Context(), "systemd-analyze", append([]string{"verify"}, result.Paths...)...))(t); out != "" {
			t.Errorf("systemd-analyze verify: %s", out)
		}
		if administer(t, instance.Systemd, req, "is-active") == nil {
			t.Error("it runs before the first connection")
		}
		if got := ask(t); got.UID != testerID {
			t.Errorf("answer = %+v", got)
		}

		const moved = "/srv/sockets/moved"
		must(Install(t.Context(), declare(t, awkward, "lazy", fmt.Sprintf("sockets = { other = %q }", moved))))(t)
		must(net.Dial("unix", moved))(t).Close()
		if left := traces(t); exists(socket) || strings.Contains(left, ".main.socket") {
			t.Errorf("the old socket is left: %s", left)
		}
	}, instance.Systemd)
}

func TestRefusals(t *testing.T) {
	onMachines(t, func(t *testing.T, init string) {
		req := serving(t, "fine")
		refused := func(req Request, parts ...string) {
			t.Helper()
			before := traces(t)
			_, err := Install(t.Context(), req)
			wantError(t, err, parts...)
			if after := traces(t); after != before {
				t.Fatalf("a refused install wrote %s", after)
			}
		}

		script := initDir + "/" + serviceName(req.Spec)
		check(t, os.WriteFile(script, []byte("theirs"), 0o755))
		refused(req, "not written by toolctl")
		_, err := Uninstall(t.Context(), req)
		wantError(t, err, "not written by toolctl")
		if got := must(os.ReadFile(script))(t); string(got) != "theirs" {
			t.Errorf("the foreign script holds %q", got)
		}
		check(t, errors.Join(os.Remove(script), os.Symlink("/srv/elsewhere", script)))
		refused(req, "is a link")
		check(t, os.Remove(script))

		check(t, os.Chmod(req.Manifest, 0o600))
		refused(req, "tester must be able to")
		check(t, os.Chmod(req.Manifest, 0o644))

		asTester(req, "start", "--backend", "detached")
		refused(req, "already runs outside")
		asTester(req, "stop")

		check(t, os.Chown(req.Manifest, testerID, testerID))
		req.User = ""
		refused(req, "another user can change "+req.Manifest, "--user root")
		req.User = "root"
		notes := must(Install(t.Context(), req))(t).Notes
		if !strings.HasPrefix(notes[0], "warning: another user can change") || ask(t).UID != 0 {
			t.Errorf("as root, notes = %q", notes)
		}

		check(t, syscall.Seteuid(testerID))
		_, err = Uninstall(t.Context(), req)
		check(t, syscall.Seteuid(0))
		wantError(t, err, "only root", "sudo")
		check(t, administer(t, init, req, "status"))
	}, sysvInit)
}

func TestScriptSparesAStranger(t *testing.T) {
	onMachines(t, func(t *testing.T, init string) {
		req := declare(t, awkward, "native", "native = true")
		req.User = "nobody" // who has no home
		notes := must(Install(t.Context(), req))(t).Notes
		if last := notes[len(notes)-1]; !strings.Contains(last, "TOOLCTL_STATE_DIR=/var/lib/toolctl/nobody") {
			t.Errorf("the note %q does not say where the state is", last)
		}
		check(t, administer(t, init, req, "stop"))

		stranger := exec.CommandContext(t.Context(), "sleep", "600")
		check(t, stranger.Start())
		id := must(proc.Identify(stranger.Process.Pid))(t)
		check(t, os.WriteFile("/run/"+serviceName(req.Spec)+".pid", fmt.Appendln(nil, id.PID, 1), 0o644))
		check(t, administer(t, init, req, "restart"))
		check(t, administer(t, init, req, "status"))
		if !id.Alive() {
			t.Error("the process in an old pid file was signalled")
		}
	}, sysvInit)
}

func TestAutostartNeverStartsOnlyOnRequest(t *testing.T) {
	onMachines(t, func(t *testing.T, init string) {
		req := serving(t, "fine", `autostart = "never"`)
		must(Install(t.Context(), req))(t)
		if left := traces(t); administer(t, init, req, "status") == nil || strings.Contains(left, ".wants") || strings.Contains(left, ".d/S") || strings.Contains(left, "runlevels") {
			t.Fatalf("it runs, or is enabled:\n%s", left)
		}
		check(t, administer(t, init, req, "start"))
		pid := ask(t).PID
		if must(Install(t.Context(), req))(t); ask(t).PID != pid {
			t.Error("a second install restarted it")
		}
		if must(Uninstall(t.Context(), req))(t); traces(t) != "" {
			t.Errorf("the uninstall left %s", traces(t))
		}
	}, sysvInit, openrcInit, instance.Systemd)
}

func TestOptionalDirectivesAreAddedWithoutARestart(t *testing.T) {
	onMachines(t, func(t *testing.T, _ string) {
		req := serving(t, "fine", atBoot)
		service := must(Install(t.Context(), req))(t).Paths[0]
		check(t, os.WriteFile(service, systemd.Required(must(os.ReadFile(service))(t)), 0o644))
		pid := ask(t).PID
		if again := must(Install(t.Context(), req))(t); !slices.Equal(again.Paths, []string{service}) || ask(t).PID != pid {
			t.Errorf("the install changed %q, or restarted it", again.Paths)
		}
	}, instance.Systemd)
}
