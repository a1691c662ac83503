package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestMain(m *testing.M) { Main(m, Program{Name: "hello", Package: "./testdata/hello"}) }

func TestProgramsAndSourcesAreWithinReach(t *testing.T) {
	if out, err := exec.Command(Bin("hello")).Output(); err != nil || string(out) != "hello\n" {
		t.Errorf("hello printed %q, %v", out, err)
	}
	for _, path := range []string{"testdata/hello/main.go", filepath.Join(Root(), "go.mod")} {
		if _, err := os.ReadFile(path); err != nil {
			t.Error(err)
		}
	}
}

func TestManagerRunsUnitsAsTheTester(t *testing.T) {
	NeedSystemd(t)
	out, err := exec.Command("systemd-run", "--user", "--quiet", "--pipe", "--wait", "id", "-un").CombinedOutput()
	if err != nil || string(out) != "tester\n" {
		t.Errorf("the unit printed %q, %v", out, err)
	}
}

func TestSkipFailsInCI(t *testing.T) {
	if os.Getenv("TESTENV_SKIPPER") != "" {
		Skip(t, "no reason")
	}
	for ci, want := range map[string]string{"": "--- SKIP", "true": "--- FAIL"} {
		cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^TestSkipFailsInCI$")
		cmd.Env = append(os.Environ(), "TESTENV_SKIPPER=1", "CI="+ci)
		if out, _ := cmd.CombinedOutput(); !strings.Contains(string(out), want) {
			t.Errorf("with CI=%q, want %q in:\n%s", ci, want, out)
		}
	}
}
