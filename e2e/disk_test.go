package e2e

import (
	"bufio"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// diskUse returns the bytes and the number of the files under dir.
func diskUse(dir string) (bytes, count int) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil // files come and go
		}
		if info, err := entry.Info(); err == nil && !info.IsDir() {
			bytes, count = bytes+int(info.Size()), count+1
		}
		return nil
	})
	return bytes, count
}

func TestTwentyTimesTheLogCapStaysBounded(t *testing.T) {
	const limit, keep, others = 100_000, 2, 20_000
	test := func(w *world) {
		w.declare(`port = "auto"`, fmt.Sprintf(`log = { max_size = %d, keep = %d }`, limit, keep))
		port, line := portAddress(w.up().Port), "say "+strings.Repeat("x", limit/10)
		bounded := func(bound int) error {
			if used, _ := diskUse(w.state); used > bound+others {
				return fmt.Errorf("the state directory holds %d bytes, and its logs may take %d", used, bound)
			}
			return nil
		}
		for range 200 {
			if w.ask(port, line); !w.native {
				w.check(bounded((keep + 2) * limit)) // a file may be counted under two names
			}
		}
		// A native daemon writes the file itself, and trims it now and then.
		testenv.Eventually(w, "the log is bounded", func() error { return bounded((keep + 1) * limit) })
		w.ask(port, "say the last line")
		testenv.Eventually(w, "the log has the last line", func() error {
			if r := w.try("logs", "d", "-n", "1"); !strings.Contains(r.stdout, "the last line") {
				return fmt.Errorf("%.200s", r)
			}
			return nil
		})
		w.expectStarts(1)
	}
	t.Parallel()
	each(t, everywhere, false, test)
	each(t, []backend{detached, job}, true, test) // under systemd it writes to the journal
}

func TestLogsFollowAcrossRotation(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declare(`port = "auto"`, `log = { max_size = 10_000, keep = 1 }`)
		port := portAddress(w.up().Port)
		follower := w.command(testenv.Bin("toolctl"), "logs", "-f", "d")
		shown := bufio.NewScanner(must(follower.StdoutPipe()))
		w.check(follower.Start())
		defer func() { _, _ = follower.Process.Kill(), follower.Wait() }()
		for !strings.Contains(shown.Text(), "has started") && shown.Scan() {
		}
		for i := range 50 {
			line := fmt.Sprint(i, strings.Repeat("x", 1000))
			if w.ask(port, "say "+line); !shown.Scan() || shown.Text() != line {
				w.Fatalf("line %d is %.20q", i, shown.Text())
			}
		}
	})
}
