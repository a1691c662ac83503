// Package journal reads what the user's units wrote to the systemd journal.
package journal

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

const (
	catchUp  = 2 * time.Second        // the longest that Since waits for the journal
	quiet    = 25 * time.Millisecond  // between two readings that must agree
	silence  = 500 * time.Millisecond // how long to wait before accepting that there is no output
	lookBack = 100_000                // lines searched for a marker
)

// Show writes the last lines logged under a syslog identifier, or all if lines
// is negative. With follow it goes on until the context ends, which is then no
// error.
func Show(ctx context.Context, w io.Writer, ident string, lines int, follow bool) error {
	args := []string{"--lines=all"}
	if lines >= 0 {
		args[0] = "--lines=" + strconv.Itoa(lines)
	}
	if follow {
		args = append(args, "--follow")
	}
	return show(ctx, w, ident, follow, args...)
}

// Follow writes the lines that were logged since a time, and then each new one
// until the context ends.
func Follow(ctx context.Context, w io.Writer, ident string, since time.Time) error {
	return show(ctx, w, ident, true, "--follow", "--lines=all", fmt.Sprintf("--since=@%d.%06d", since.Unix(), since.Nanosecond()/1000))
}

func show(ctx context.Context, w io.Writer, ident string, follow bool, args ...string) error {
	var stderr bytes.Buffer
	cmd := journalctl(ctx, ident, args...)
	cmd.Stdout, cmd.Stderr = w, &stderr
	err := cmd.Run()
	if follow && ctx.Err() != nil {
		return nil
	}
	return explain(ctx, err, &stderr)
}

// Since returns the lines after the last one that contains marker, or the last
// max of them. Output takes a moment to reach the journal, so Since waits a
// little for the marker to appear and for the lines to stop. If the marker
// does not appear there are none.
func Since(ctx context.Context, ident, marker string, max int) ([]string, error) {
	return settle(ctx, func() ([]string, bool, error) { return readBack(ctx, ident, marker, max) })
}

// OfUnit returns the last max lines since a time that a unit has logged under
// its syslog identifier, together with the manager's errors about it.
func OfUnit(ctx context.Context, ident, unit string, since time.Time, max int) ([]string, error) {
	user := "_UID=" + strconv.Itoa(os.Geteuid())
	return settle(ctx, func() (lines []string, found bool, err error) {
		out, err := exec.CommandContext(ctx, "journalctl", "--quiet", "--no-pager", "--all", "--output=cat", "--lines="+strconv.Itoa(max),
			fmt.Sprintf("--since=@%d.%06d", since.Unix(), since.Nanosecond()/1000),
			user, "SYSLOG_IDENTIFIER="+ident, "+", user, "USER_UNIT="+unit, "PRIORITY=2", "PRIORITY=3").Output()
		lines = strings.FieldsFunc(string(out), func(r rune) bool { return r == '\n' })
		return lines, true, err
	})
}

// settle reads until two readings that found their beginning agree.
func settle(ctx context.Context, read func() (lines []string, found bool, err error)) ([]string, error) {
	began := time.Now()
	var previous []string
	for foundBefore := false; ; {
		lines, found, err := read()
		settled := found && foundBefore && slices.Equal(lines, previous) && (len(lines) > 0 || time.Since(began) > silence)
		if err != nil || settled || time.Since(began) > catchUp {
			return lines, err
		}
		previous, foundBefore = lines, found
		select {
		case <-time.After(quiet):
		case <-ctx.Done():
			return lines, ctx.Err()
		}
	}
}

// readBack reads from the newest line to the marker.
func readBack(ctx context.Context, ident, marker string, limit int) (lines []string, found bool, err error) {
	var stderr bytes.Buffer
	cmd := journalctl(ctx, ident, "--reverse")
	cmd.Stderr = &stderr
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, false, explain(ctx, err, &stderr)
	}
	scanner := bufio.NewScanner(out)
	scanner.Buffer(nil, 1<<20) // journald breaks lines at 48 KiB
	for n := 0; !found && scanner.Scan(); n++ {
		found = strings.Contains(scanner.Text(), marker) || n == lookBack
		if !found && len(lines) < limit {
			lines = append(lines, scanner.Text())
		}
	}
	if !found && scanner.Err() == nil {
		return nil, false, explain(ctx, cmd.Wait(), &stderr)
	}
	// The remaining output and the exit status are not needed.
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
	slices.Reverse(lines)
	return lines, found, scanner.Err()
}

// journalctl selects by uid rather than with --user, which misses root, system
// accounts, and everyone on a host whose journal is not kept on disk.
func journalctl(ctx context.Context, ident string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "journalctl", append(args,
		"--quiet", "--no-pager", "--all", "--output=cat", "--identifier="+ident, "_UID="+strconv.Itoa(os.Geteuid()))...)
	cmd.WaitDelay = time.Second
	return cmd
}

func explain(ctx context.Context, err error, stderr *bytes.Buffer) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case strings.Contains(stderr.String(), "insufficient permissions"):
		return fmt.Errorf(`cannot read the journal: you lack permission; join the group systemd-journal, or give each user a journal with "sudo mkdir /var/log/journal" (%w)`, err)
	case stderr.Len() > 0:
		return fmt.Errorf("cannot read the journal: %s (%w)", text.Printable(strings.TrimSpace(stderr.String())), err)
	}
	return fmt.Errorf("cannot read the journal: %w", err)
}
