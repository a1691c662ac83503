package cli

import (
	"context"
	"fmt"
	"slices"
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

// namedEvent is an event of a group's history.
type namedEvent struct {
	Name string `json:"name,omitempty"`
	supervisor.Event
}

func (in *invocation) history(context.Context) error {
	lines, err := in.lineCount(-1)
	if err != nil {
		return err
	}
	c := in.known()
	daemons, err := c.named(c.lookupOrStored)
	if err != nil {
		return err
	}
	_, isGroup := c.set.Group(in.args[0])
	var events []namedEvent
	widest := 0
	for _, d := range daemons {
		own, err := d.History()
		if err != nil {
			return in.cannot("read the history of", d, err)
		}
		var name string
		if isGroup {
			name, widest = d.label, max(widest, len(d.label))
		}
		for _, e := range own {
			events = append(events, namedEvent{name, e})
		}
	}
	if isGroup {
		slices.SortStableFunc(events, func(a, b namedEvent) int { return a.Time.Compare(b.Time) })
	}
	if len(events) == 0 && !in.flags.json {
		in.note("%s has no history yet", in.args[0])
	}
	if lines >= 0 {
		events = events[max(0, len(events)-lines):]
	}
	if in.flags.json {
		return printJSON(in.console, events, false)
	}
	for _, e := range events {
		in.print(in.eventLine(e.Event, time.DateTime, fmt.Sprintf("%-*s", widest, e.Name)))
	}
	return nil
}
