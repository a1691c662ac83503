package testenv

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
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

// Logs are selected by uid, so a line that has lost its sender is not shown.
func TestJournalKnowsTheSenderOfEveryLine(t *testing.T) {
	NeedSystemd(t)
	const streams, lines = 200, 50
	ident := fmt.Sprint("sender-", time.Now().UnixNano())
	count := func(matches ...string) int {
		out, err := exec.Command("journalctl", append(matches, "--quiet", "--output=cat", "--identifier="+ident)...).Output()
		if err != nil {
			t.Fatal(err)
		}
		return bytes.Count(out, []byte("\n"))
	}
	for range streams {
		conn, err := net.Dial("unix", "/run/systemd/journal/stdout")
		if err != nil {
			t.Fatal(err)
		}
		_, err = io.WriteString(conn, ident+"\n\n6\n0\n0\n0\n0\n") // the header: no unit, priority 6, no options
		for i := 0; i < lines && err == nil; i++ {
			_, err = io.WriteString(conn, "line\n")
		}
		conn.Close()
		if err != nil {
			t.Fatal(err)
		}
	}
	Eventually(t, "the lines", func() error {
		if n := count(); n != streams*lines {
			return fmt.Errorf("got %d", n)
		}
		return nil
	})
	if n := count(fmt.Sprint("_UID=", os.Geteuid())); n != streams*lines {
		t.Errorf("%d of %d lines have a sender", n, streams*lines)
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
