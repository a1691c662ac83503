package cli

import (
	"context"
	"errors"
	"slices"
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
	if in.flags.json {
		failure = errors.Join(failure, printJSON(in.console, seen, false))
	} else {
		for _, s := range seen {
			in.explainStaleness(ctx, s)
		}
	}
	if failure == nil && len(in.args) > 0 && slices.ContainsFunc(seen, func(s observation) bool { return s.Stale == supervisor.Stale }) {
		return exitNo
	}
	return failure
}

func (in *invocation) explainStaleness(ctx context.Context, s observation) {
	screen := in.stdout()
	verdict := screen.paint(yellow, string(s.Stale))
	switch s.Stale {
	case "":
		verdict = "not running"
		if s.State == supervisor.Listening {
			verdict = "listening; no program runs, so a restart would gain nothing"
		}
	case supervisor.Fresh:
		verdict = screen.paint(green, "fresh") + "; a restart would gain nothing"
	}
	lines := []string{text.Printable(s.daemon.label) + ": " + verdict}
	for _, reason := range s.StaleReasons {
		lines = append(lines, wrap(text.Printable(reason), "  - ", "    ", screen.width))
	}
	// What cannot be read is among the reasons, or is for check to say.
	if covers, _ := s.daemon.Covers(ctx); len(covers) > 0 && (s.Stale != "" || len(in.args) > 0) {
		lines = append(lines, screen.paint(dim, "  its key covers:"))
		for _, part := range covers {
			lines = append(lines, screen.paint(dim, wrap(text.Printable(part), "    ", "      ", screen.width)))
		}
	}
	in.print(strings.Join(lines, "\n") + "\n")
}
