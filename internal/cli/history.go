package cli

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// eventLine formats a change of state, with its time in the given layout.
func (in *invocation) eventLine(e supervisor.Event, layout, label string) string {
	screen := in.stdout()
	line := screen.paint(dim, e.Time.Local().Format(layout)) + "  "
	if label != "" {
		line += text.Printable(label) + "  "
	}
	details := e.Reason
	if e.PID != 0 {
		details = strings.TrimSuffix("pid "+strconv.Itoa(e.PID)+": "+details, ": ")
	}
	line += screen.paint(colourOf(e.State), text.Printable(string(e.State)))
	if details != "" {
		line += strings.Repeat(" ", max(2, 12-len(e.State))) + text.Printable(details)
	}
	return line + "\n"
}

func (in *invocation) history(context.Context) error {
	lines, err := in.lineCount(-1)
	if err != nil {
		return err
	}
	d, err := in.known().lookupOrStored(in.args[0])
	if err != nil {
		return err
	}
	events, err := d.History()
	if err != nil {
		return in.cannot("read the history of", d, err)
	}
	if len(events) == 0 && !in.flags.json {
		in.note("%s has no history yet", d.label)
	}
	if lines >= 0 {
		events = events[max(0, len(events)-lines):]
	}
	if in.flags.json {
		return printJSON(in.console, events, false)
	}
	for _, e := range events {
		in.print(in.eventLine(e, time.DateTime, ""))
	}
	return nil
}
