package journal_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/journal"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// logger returns a fresh identifier, and a function that has a unit print
// lines under it.
func logger(t *testing.T) (string, func(lines ...string)) {
	testenv.NeedSystemd(t)
	ident := fmt.Sprint("test-", time.Now().UnixNano())
	return ident, func(lines ...string) {
		args := []string{"--user", "--quiet", "--wait", "--property=SyslogIdentifier=" + ident, "printf", `%s\n`}
		if out, err := exec.Command("systemd-run", append(args, lines...)...).CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
	}
}

func awaitShown(t *testing.T, ident string, lines int, want string) {
	t.Helper()
	testenv.Eventually(t, "the lines", func() error {
		var out strings.Builder
		if err := journal.Show(t.Context(), &out, ident, lines, false); err != nil {
			t.Fatal(err)
		}
		if out.String() != want {
			return fmt.Errorf("got %q, want %q", out.String(), want)
		}
		return nil
	})
}

func TestShowWritesTheLastLines(t *testing.T) {
	ident, log := logger(t)
	awaitShown(t, ident, 5, "")
	log("one", "two", "thrée")
	awaitShown(t, ident, -1, "one\ntwo\nthrée\n")
	awaitShown(t, ident, 2, "two\nthrée\n")
	awaitShown(t, ident, 0, "")
}

func TestShowFollowsUntilCanceled(t *testing.T) {
	ident, log := logger(t)
	log("old")
	awaitShown(t, ident, 1, "old\n")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	r, w := io.Pipe()
	go func() { w.CloseWithError(journal.Show(ctx, w, ident, 1, true)) }()
	lines := bufio.NewScanner(r)
	if !lines.Scan() || lines.Text() != "old" {
		t.Fatalf("got %q, %v", lines.Text(), lines.Err())
	}
	log("new")
	if !lines.Scan() || lines.Text() != "new" {
		t.Fatalf("got %q, %v", lines.Text(), lines.Err())
	}
	cancel()
	if lines.Scan() || lines.Err() != nil {
		t.Errorf("at the end got %q, %v", lines.Text(), lines.Err())
	}
}

func TestSinceReturnsOneAttempt(t *testing.T) {
	ident, log := logger(t)
	log("== attempt 1", "old", "== attempt 2", "a", "b", "c")
	awaitShown(t, ident, 1, "c\n")
	for _, c := range []struct {
		marker string
		max    int
		want   []string
	}{{"attempt", 10, []string{"a", "b", "c"}}, {"attempt 2", 2, []string{"b", "c"}}, {"attempt 3", 10, nil}} {
		if got, err := journal.Since(t.Context(), ident, c.marker, c.max); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
}

func TestMissingJournalctlIsAnError(t *testing.T) {
	t.Setenv("PATH", os.DevNull)
	if _, err := journal.Since(t.Context(), "x", "x", 1); err == nil || !strings.Contains(err.Error(), "journalctl") {
		t.Errorf("got %v", err)
	}
}
