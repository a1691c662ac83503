// Package mutant shows that the chaos test can fail. It builds toolctl with one
// safeguard taken out, and expects the witness to notice.
package mutant

import (
	"cmp"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestMain(m *testing.M) {
	testenv.Plain(m, testenv.Program{Name: "witness", Package: "./e2e/testdata/witness"})
}

// edit replaces every occurrence of a text in a file of the module.
type edit struct{ file, old, new string }

func TestWitnessCatchesMutants(t *testing.T) {
	chaos := filepath.Join(t.TempDir(), "e2e.test")
	goCommand(t, "test", "-c", "-vet=off", "-o", chaos, "./e2e")
	for name, mutant := range map[string]struct {
		edits   []edit
		verdict string
	}{
		"no instance lock": {[]edit{
			// A process that finds the instance lock held continues with a private lock.
			{"internal/host/lock.go", "backup, err := lock.TakeBackup(dir.BackupLockKey())",
				"backup, err := lock.TakeBackup(dir.BackupLockKey()); if err != nil { backup, err = lock.TakeBackup(instance.NewID()) }"},
			{"internal/host/lock.go", "fresh, err := lock.Try(dir.InstanceLock())",
				"fresh, err := lock.Try(dir.InstanceLock()); if err != nil { fresh, err = lock.Try(dir.InstanceLock() + instance.NewID()) }"},
		}, "two programs ran at once"},
		"no identity": {[]edit{
			{"internal/sys/proc/id.go", "st.start != id.Start", "false"},
			{"internal/sys/proc/group.go", "leader.start != g.Leader.Start", "leader.start == 0"},
			{"internal/sys/proc/group.go", "st.start != g.Leader.Start", "false"},
		}, "an unrelated process was signalled"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bin := t.TempDir()
			goCommand(t, "build", "-overlay", overlay(t, mutant.edits), "-o", bin, "./cmd/toolctl")
			for _, name := range []string{"witness", "witness2"} {
				check(t, os.Symlink(testenv.Bin("witness"), filepath.Join(bin, name)))
			}
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
			defer cancel()
			// The long run ends at the first failed check.
			cmd := exec.CommandContext(ctx, chaos, "-test.run=^TestChaos$/^detached$")
			cmd.Env = append(os.Environ(), "TESTENV_BIN="+bin, "TOOLCTL_TEST_LONG=1")
			if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), mutant.verdict) {
				t.Fatalf("want a failure that says %q, got %v:\n%s", mutant.verdict, err, out)
			}
		})
	}
}

// overlay returns the file by which the go command builds with the edits made.
func overlay(t *testing.T, edits []edit) string {
	dir, replaced := t.TempDir(), map[string]string{}
	for _, e := range edits {
		original := filepath.Join(testenv.Root(), e.file)
		source, err := os.ReadFile(cmp.Or(replaced[original], original))
		if check(t, err); !strings.Contains(string(source), e.old) {
			t.Fatalf("%s no longer holds %q; make the mutant follow the code", e.file, e.old)
		}
		replaced[original] = filepath.Join(dir, strings.ReplaceAll(e.file, "/", "-"))
		check(t, os.WriteFile(replaced[original], []byte(strings.ReplaceAll(string(source), e.old, e.new)), 0o600))
	}
	data, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
	check(t, err)
	path := filepath.Join(dir, "overlay.json")
	check(t, os.WriteFile(path, data, 0o600))
	return path
}

func goCommand(t *testing.T, verb string, args ...string) {
	t.Helper()
	cmd := exec.Command("go", append([]string{verb, "-buildvcs=false", "-ldflags=-s -w"}, args...)...)
	cmd.Dir, cmd.Env = testenv.Root(), append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("go %s: %v\n%s", verb, err, out)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
