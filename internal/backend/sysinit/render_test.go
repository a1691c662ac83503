package sysinit

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// echoing has a keeper that writes its arguments to the log, one to a line.
func echoing(t *testing.T) (req Request, log string) {
	dir := filepath.Join(t.TempDir(), filepath.Base(awkward))
	t.Setenv(instance.EnvStateDir, dir)
	req = declare(t, dir, "unused")
	req.Keeper, req.User = filepath.Join(dir, "keeper"), "daemon"
	check(t, testenv.WriteProgram(req.Keeper, []byte("#!/bin/sh\nprintf '%s\\n' \"$@\" >&2\n")))
	return req, instance.For(dir, req.Spec).Log()
}

func wantLaunch(t *testing.T, req Request, log string, argv ...string) {
	t.Helper()
	check(t, exec.Command(argv[0], argv[1:]...).Run())
	if got, want := string(must(os.ReadFile(log))(t)), "run\nweb\n--config\n"+req.Manifest+"\n"; got != want {
		t.Errorf("the keeper got %q, want %q", got, want)
	}
	if mode := must(os.Stat(log))(t).Mode().Perm(); mode != 0o600 {
		t.Errorf("the log's mode is %o", mode)
	}
}

func TestLaunchDaemon(t *testing.T) { testenv.EachShell(t, checkLaunchDaemon) }

func checkLaunchDaemon(t *testing.T, sh string) {
	req, log := echoing(t)
	content := must(Render(req, instance.Launchd))(t)[0].Content
	var job struct {
		UserName, StandardOutPath string
		ProgramArguments          []string
		RunAtLoad                 bool
	}
	must(plist.Unmarshal(content, &job))(t)
	if job.UserName != "daemon" || !job.RunAtLoad || job.StandardOutPath != "" || !strings.Contains(string(content), mark) {
		t.Errorf("plist = %s", content)
	}
	wantLaunch(t, req, log, append([]string{sh}, job.ProgramArguments[1:]...)...)
}

func TestLaunchDaemonGivesItsUserTheSocketAndSetsNoSystemLimit(t *testing.T) {
	req, _ := echoing(t)
	req.Spec.Sockets, req.Spec.Limits.OpenFiles = map[string]toolctl.Address{"api": "/var/run/api.sock"}, 1024
	content := must(Render(req, instance.Launchd))(t)[0].Content
	var job struct {
		Sockets map[string]struct{ SockPathOwner uint32 }
	}
	must(plist.Unmarshal(content, &job))(t)
	if job.Sockets["api"].SockPathOwner != must(findAccount("daemon"))(t).Uid || strings.Contains(string(content), "NumberOfFiles") {
		t.Errorf("plist = %s", content)
	}
}

func TestUpstartJob(t *testing.T) { testenv.EachShell(t, checkUpstartJob) }

func checkUpstartJob(t *testing.T, sh string) {
	req, log := echoing(t)
	lines := strings.Split(string(must(Render(req, upstartInit))(t)[0].Content), "\n")
	start, end := slices.Index(lines, "script"), slices.Index(lines, "end script")
	if start < 0 || end < start || !slices.Contains(lines, "setuid daemon") {
		t.Fatalf("job = %q", lines)
	}
	wantLaunch(t, req, log, sh, "-ec", strings.Join(lines[start+1:end], "\n"))
}

func TestRenderRefuses(t *testing.T) {
	for want, spoil := range map[string]func(*Request){
		"no local user":        func(r *Request) { r.User = "no such user" },
		"declare the daemon":   func(r *Request) { r.Manifest = "" },
		"cannot be written":    func(r *Request) { r.Manifest = "/srv/a\nend script\n/toolctl.toml" },
		"user's configuration": func(r *Request) { r.Spec.Project = "" },
	} {
		req := Request{
			Spec:     toolctl.Spec{App: "toolctl", Name: "web", Project: "/srv", Command: []string{"true"}},
			Manifest: "/srv/toolctl.toml", Keeper: "/usr/bin/toolctl",
		}
		_, err := Render(req, "runit")
		wantError(t, err, "use systemd, launchd")
		spoil(&req)
		_, err = Render(req, upstartInit)
		wantError(t, err, want)
	}
}

func TestFirstUnsafePath(t *testing.T) {
	dir := must(filepath.EvalSymlinks(t.TempDir()))(t)
	t.Chdir(dir)
	for name, mode := range map[string]os.FileMode{"safe": 0o755, "open": 0o777, "sticky": 0o777 | os.ModeSticky} {
		check(t, errors.Join(os.Mkdir(name, 0o700), os.Chmod(name, mode), os.WriteFile(name+"/file", nil, 0o644)))
	}
	check(t, errors.Join(
		os.WriteFile("safe/loose", nil, 0o644), os.Chmod("safe/loose", 0o666),
		os.Symlink("../safe/file", "open/back"), os.Symlink(dir+"/open/back", "safe/detour"), os.Symlink("loop", "safe/loop"),
	))
	for path, want := range map[string]string{
		"safe/file": "", "safe/missing": "", "safe/loop": "", "sticky/file": "",
		"safe/loose": "safe/loose", "open/file": "open", "safe/detour": "open", "sticky": "sticky", "sticky/missing": "sticky",
	} {
		if got := strings.TrimPrefix(firstUnsafePath(dir+"/"+path, uint32(os.Geteuid())), dir+"/"); got != want {
			t.Errorf("firstUnsafePath(%s) = %q, want %q", path, got, want)
		}
	}
}
