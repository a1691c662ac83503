package sysinit

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// OpenRC's script has the same functions.
func TestSysVScriptRunsUnderEveryShell(t *testing.T) {
	testenv.EachShell(t, func(t *testing.T, sh string) {
		req, _ := echoing(t)
		check(t, testenv.WriteProgram(req.Keeper, []byte("#!/bin/sh\n[ $1 = status ] || exec sleep 600\n")))
		dir := filepath.Dir(sh)
		// So that it needs no root, and writes nothing outside the test's directory.
		here := strings.NewReplacer("/var/run/", dir+"/", `su -s /bin/sh -c "$1" "$daemon_user"`, sh+` -c "$1"`)
		script := filepath.Join(dir, "script")
		check(t, os.WriteFile(script, []byte(here.Replace(string(must(Render(req, sysvInit))(t)[0].Content))), 0o600))
		t.Cleanup(func() { _ = exec.Command(sh, script, "stop").Run() })
		for _, step := range []struct {
			verb   string
			status int
		}{{"status", 3}, {"start", 0}, {"status", 0}, {"stop", 0}, {"status", 3}} {
			cmd := exec.Command(sh, script, step.verb)
			if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != step.status {
				t.Fatalf("%s: %v, want status %d\n%s", step.verb, err, step.status, out)
			}
		}
	})
}
