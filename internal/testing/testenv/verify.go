package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// VerifyUnits fails the test if systemd-analyze finds any fault with unit files.
// scope is "--user" or "--system". It is shown copies in a home of their own,
// since it also reports on the units that other tests are adding and removing.
func VerifyUnits(t testing.TB, scope string, paths ...string) {
	t.Helper()
	dir := ShortDir(t)
	cmd := exec.Command("systemd-analyze", scope, "verify")
	cmd.Env = append(os.Environ(), "HOME="+dir, "XDG_RUNTIME_DIR="+dir)
	for _, path := range paths {
		copied := filepath.Join(dir, filepath.Base(path))
		if err := copyFile(path, copied); err != nil {
			t.Fatal(err)
		}
		cmd.Args = append(cmd.Args, copied)
	}
	if out, err := cmd.CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("%s: %v\n%s", cmd, err, out)
	}
}
