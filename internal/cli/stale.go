package cli

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func (in *invocation) stale(ctx context.Context) error {
	daemons, err := in.shown()
	if err != nil {
		return err
	}
	seen, failure := in.observeAndReport(ctx, daemons)
	for i, s := range seen {
		seen[i].StaleNotes = append(s.StaleNotes, dueNeeds(ctx, s)...)
	}
	if in.flags.json {
		failure = errors.Join(failure, printJSON(in.console, seen, false))
	} else {
		for _, s := range seen {
			in.explainStaleness(ctx, s)
		}
	}
	staleOrDue := func(s observation) bool {
		return s.Stale == supervisor.Stale || s.State == supervisor.Due || s.State == supervisor.Failed && s.Schedule == "" && s.daemon.WhyDue(ctx) != ""
	}
	if failure == nil && len(in.args) > 0 && slices.ContainsFunc(seen, staleOrDue) {
		return exitNo
	}
	return failure
}

// dueNeeds names the needed tasks that are due or running. Until they have finished,
// it is not known whether they change the daemon.
func dueNeeds(ctx context.Context, s observation) (notes []string) {
	if s.Schedule != "" || s.Stale == "" && s.State != supervisor.Listening && s.State != supervisor.Done {
		return nil
	}
	for _, need := range s.daemon.allNeeds() {
		if need.Spec().Task == nil {
			continue
		}
		if why := need.WhyDue(ctx); why != "" {
			notes = append(notes, fmt.Sprintf(`it needs the task %s, which is due: %s; "%s" runs it`, need.label, why, s.daemon.commandLine("start")))
		} else if status, _ := need.Status(ctx); status.State == supervisor.Running {
			notes = append(notes, fmt.Sprintf("it needs the task %s, which is running", need.label))
		}
	}
	return notes
}

func (in *invocation) explainStaleness(ctx context.Context, s observation) {
	screen := in.stdout()
	// What cannot be read is among the reasons, or is for check to say.
	coverage, _ := s.daemon.Coverage(ctx)
	verdict := screen.paint(yellow, string(s.Stale))
	switch {
	case s.Kind == supervisor.KindTask:
		verdict = screen.paint(colourOf(s.State), string(s.State))
		if s.Reason != "" {
			s.StaleReasons = []string{s.Reason}
		}
		if len(s.daemon.Spec().Watch) == 0 || s.daemon.Spec().Task.Creates != "" { // its key decides nothing
			coverage = supervisor.Coverage{}
		}
	case s.Stale == "" && s.State == supervisor.Listening:
		if verdict = "listening; no program runs"; len(s.StaleNotes) == 0 {
			verdict += ", so a restart would gain nothing"
		}
	case s.Stale == "":
		verdict = "not running"
	case s.Stale != supervisor.Fresh:
	case len(coverage.Uncovered) > 0:
		verdict = screen.paint(green, "fresh") + ", as far as its key can tell"
	case len(s.StaleNotes) > 0:
		verdict = screen.paint(green, "fresh")
	default:
		verdict = screen.paint(green, "fresh") + "; a restart would gain nothing"
	}
	lines := []string{text.Printable(s.daemon.label) + ": " + verdict}
	for _, reason := range slices.Concat(s.StaleReasons, s.StaleNotes) {
		lines = append(lines, wrap(text.Printable(reason), "  - ", "    ", screen.width))
	}
	if s.Stale == "" && len(in.args) == 0 {
		coverage = supervisor.Coverage{}
	}
	if len(coverage.Covered) > 0 {
		lines = append(lines, screen.paint(dim, "  its key covers:"))
	}
	for _, part := range coverage.Covered {
		lines = append(lines, screen.paint(dim, wrap(text.Printable(part), "    ", "      ", screen.width)))
	}
	if len(coverage.Uncovered) > 0 {
		lines = append(lines, "  its key does not cover:")
	}
	for _, part := range coverage.Uncovered {
		lines = append(lines, wrap(text.Printable(part), "    ", "      ", screen.width))
	}
	if len(coverage.Watch) > 0 {
		lines = append(lines, "  to cover that, set:", "    "+watchLine(s.daemon.Manifest(), slices.Concat(s.daemon.Spec().Watch, coverage.Watch)))
	}
	in.print(strings.Join(lines, "\n") + "\n")
}

// watchLine spells a watch key as the manifest would.
func watchLine(manifest string, patterns []string) string {
	for i, pattern := range patterns {
		if manifest != "" {
			pattern = strings.TrimPrefix(pattern, filepath.Dir(manifest)+"/")
		}
		patterns[i] = strconv.Quote(text.Printable(pattern))
	}
	return "watch = [" + strings.Join(patterns, ", ") + "]"
}
