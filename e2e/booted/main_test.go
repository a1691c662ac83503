// Package booted tests what needs logind and a system manager. Its tests change
// the whole machine, so they run only in the throwaway one of "make test-systemd".
package booted

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func TestMain(m *testing.M) {
	if os.Getenv(testenv.SuiteVariable) != "" {
		testenv.Main(m, testenv.Program{Name: "toolctl", Package: "./cmd/toolctl"})
	}
}

// shell runs a script, which has to succeed, and returns all that it printed.
func shell(t *testing.T, format string, args ...any) string {
	t.Helper()
	if name, _ := os.Hostname(); name != "booted" {
		t.Fatal("this is not the throwaway system")
	}
	script := fmt.Sprintf(format, args...)
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = "/"
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

// await repeats a script until it prints want.
func await(t *testing.T, want, format string, args ...any) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprintf(format, args...), func() error {
		if got := shell(t, format+" || true", args...); got != want {
			return fmt.Errorf("it prints %q, want %q", got, want)
		}
		return nil
	})
}

// project writes a manifest with the daemon "d" where anyone can read it, and
// returns a function that gives toolctl's command line for it.
func project(t *testing.T, keys ...string) func(verb string) string {
	t.Helper()
	dir := shell(t, "sudo mktemp -d /srv/p.XXXXXX")
	draft := filepath.Join(t.TempDir(), "toolctl.toml")
	if err := os.WriteFile(draft, []byte("[daemon.d]\n"+strings.Join(keys, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	shell(t, "sudo chmod 755 %s; sudo install -m 644 %s %[1]s", dir, draft)
	shell(t, "[ -e /usr/local/bin/toolctl ] || sudo install %s /usr/local/bin", testenv.Bin("toolctl"))
	return func(verb string) string {
		return "/usr/local/bin/toolctl " + verb + " d --config " + dir + "/toolctl.toml"
	}
}

// statusIn returns the status that ends a command's output.
func statusIn(t *testing.T, out string) supervisor.Status {
	t.Helper()
	var all []supervisor.Status
	_, rest, _ := strings.Cut("\n"+out, "\n[")
	if err := json.Unmarshal([]byte("["+rest), &all); err != nil || len(all) != 1 {
		t.Fatalf("no status (%v) in:\n%s", err, out)
	}
	return all[0]
}
