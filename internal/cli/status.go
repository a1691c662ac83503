package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// observation is a daemon's status, or why it has none. Its exported fields are the JSON.
type observation struct {
	daemon *daemon
	supervisor.Status
	*supervisor.Usage // with --usage, while it runs
	err               error
}

func newObservation(d *daemon, status supervisor.Status, err error) observation {
	if d.manifestErr != nil && status.Stale != "" {
		status.Stale, status.StaleReasons = supervisor.StaleUnknown, []string{d.manifestErr.Error()}
	}
	return observation{daemon: d, Status: status, err: err}
}

func observe(ctx context.Context, daemons []*daemon) []observation {
	seen := make([]observation, len(daemons))
	concurrently(len(daemons), maxParallel, func(i int) {
		status, err := daemons[i].Status(ctx)
		seen[i] = newObservation(daemons[i], status, err)
	})
	return seen
}

// shown returns the daemons that status and stale are about.
func (in *invocation) shown() ([]*daemon, error) {
	c := in.known()
	if len(in.args) > 0 {
		return c.named(c.lookupOrStored)
	}
	daemons, err := c.visible(in.flags.all)
	if err != nil && len(daemons) > 0 {
		if in.flags.all {
			in.failure = in.report(err)
		} else {
			in.warn("%v", err) // it may be another project's
		}
		err = nil
	}
	if !in.flags.all {
		daemons = slices.DeleteFunc(daemons, (*daemon).removedAndStopped)
	}
	if err == nil && c.broken != nil {
		if len(daemons) == 0 && !in.flags.all {
			return nil, c.broken
		}
		in.warn("%v", c.broken)
	}
	return daemons, err
}

// observeAndReport reads each status, and reports those that cannot be read.
func (in *invocation) observeAndReport(ctx context.Context, daemons []*daemon) (seen []observation, failure error) {
	for _, s := range observe(ctx, daemons) {
		if s.err != nil {
			failure = in.report(in.cannot("read the status of", s.daemon, s.err))
		} else {
			seen = append(seen, s)
		}
	}
	if len(daemons) == 0 && !in.flags.json {
		in.note("there are no daemons; %s", noManifestHint)
	}
	return seen, failure
}

// addUsage measures the daemons that run, if that was asked for.
func (in *invocation) addUsage(seen []observation) error {
	if !in.flags.usage {
		return nil
	}
	daemons := make([]*supervisor.Supervisor, len(seen))
	for i, s := range seen {
		daemons[i] = s.daemon.Supervisor
	}
	all, err := supervisor.UsageOf(daemons...)
	for i := range all {
		if all[i].MemoryBytes > 0 {
			seen[i].Usage = &all[i]
		}
	}
	return err
}

func (in *invocation) status(ctx context.Context) error {
	daemons, err := in.shown()
	if err != nil {
		return err
	}
	if in.flags.watch && len(daemons) > 0 {
		return in.watch(ctx, daemons)
	}
	seen, failure := in.observeAndReport(ctx, daemons)
	if err := in.addUsage(seen); err != nil {
		return err
	}
	if in.flags.json {
		failure = errors.Join(failure, printJSON(in.console, seen, in.flags.watch))
	} else if len(seen) > 0 {
		in.print(in.statusTable(seen))
	}
	if !in.flags.json && in.stdout().width == 0 { // a pipe gets one line a daemon
		for _, s := range seen {
			for _, note := range statusRow(s).notes {
				if len(in.args) > 0 || note == s.UpgradeError || note == s.Reason && len(s.FailedNeeds) > 0 || slices.Contains(s.StaleNotes, note) { // no column shows these
					in.note("%s: %s", s.daemon.label, note)
				}
			}
		}
	}
	down := func(s observation) bool {
		return s.State != supervisor.Ready && s.State != supervisor.Reloading && s.State != supervisor.Listening && s.State != supervisor.Done && (s.NextRun.IsZero() || s.State == supervisor.Failed)
	}
	if failure == nil && len(in.args) > 0 && slices.ContainsFunc(seen, down) {
		return exitNo
	}
	return failure
}

func (in *invocation) statusTable(seen []observation) string {
	screen := in.stdout()
	header := []string{"NAME", "STATE", "PID", "SINCE", "BACKEND", "INSTALLED", "STALE", "ADDRESS"}
	if in.flags.usage {
		header = slices.Insert(header, len(header)-1, "MEMORY", "CPU")
	}
	// A terminal has these in the notes below a row.
	withRuns := screen.width == 0 && slices.ContainsFunc(seen, func(s observation) bool { return s.Schedule != "" })
	if withRuns {
		header = append(header, "NEXT_RUN", "LAST_RUN", "RESULT")
	}
	if in.flags.all && screen.width == 0 {
		header = append(header, "SCOPE")
	}
	var tables []string
	var rows []row
	for i, s := range seen {
		r := statusRow(s)
		if in.flags.usage {
			r.cells = slices.Insert(r.cells, len(r.cells)-1, usageCells(s.Usage)...)
		}
		if withRuns {
			r.cells = append(r.cells, runCells(s.Status)...)
		}
		if in.flags.all && screen.width == 0 {
			r.cells = append(r.cells, cell{text: s.Scope})
		}
		rows = append(rows, r)
		// A terminal has no room for a directory in each row.
		if in.flags.all && screen.width > 0 && (i == len(seen)-1 || seen[i+1].Scope != s.Scope) {
			tables, rows = append(tables, screen.paint(blue, text.Printable(tilde(s.Scope)))+"\n"+screen.table(header, rows)), nil
		}
	}
	if len(rows) > 0 {
		return screen.table(header, rows)
	}
	return strings.Join(tables, "\n")
}

func statusRow(s observation) row {
	var pid, since, installed string
	if s.PID != 0 {
		pid = strconv.Itoa(s.PID)
	}
	if !s.Since.IsZero() {
		since = age(time.Since(s.Since))
	}
	if s.Installed {
		installed = "yes"
	}
	staleness := cell{text: string(s.Stale)}
	if s.Stale != supervisor.Fresh {
		staleness.colour = yellow
	}
	r := row{cells: []cell{
		{text: s.Name}, {string(s.State), colourOf(s.State)}, {text: pid}, {text: since}, {text: string(s.Backend)}, {text: installed},
		staleness, {text: strings.Join(addresses(s.daemon.Spec(), s.Status), ",")},
	}}
	exitedByItself := s.State == supervisor.Stopped && s.LastExit != "" && strings.Contains(s.Reason, s.LastExit)
	if colourOf(s.State) == red || s.State == supervisor.Degraded || s.State == supervisor.Due || len(s.FailedNeeds) > 0 || exitedByItself {
		r.notes = append(r.notes, s.Reason)
	}
	if s.Restarts > 0 && s.PID != 0 {
		r.notes = append(r.notes, fmt.Sprintf("restarted %s; the last run %s", count(s.Restarts, "time"), s.LastExit))
	}
	if s.Schedule != "" {
		r.notes = scheduleNotes(s.Status)
	}
	r.notes = append(r.notes, upgradeNote(s.Status), s.Text)
	r.notes = append(r.notes, s.StaleReasons[:min(3, len(s.StaleReasons))]...)
	r.notes = append(r.notes, s.StaleNotes...)
	r.notes = slices.DeleteFunc(r.notes, func(note string) bool { return note == "" })
	return r
}

// upgradeNote describes a restart with overlap that is under way, or has failed.
func upgradeNote(s supervisor.Status) string {
	switch {
	case s.NextPID != 0:
		return fmt.Sprintf("a new program (pid %d) is starting", s.NextPID)
	case s.PreviousPID != 0:
		return fmt.Sprintf("the old program (pid %d) is still finishing its connections", s.PreviousPID)
	}
	return s.UpgradeError
}

func usageCells(u *supervisor.Usage) []cell {
	if u == nil {
		return make([]cell, 2)
	}
	memory := fmt.Sprintf("%.1fM", float64(u.MemoryBytes)/(1<<20))
	if u.MemoryBytes >= 1<<30 {
		memory = fmt.Sprintf("%.1fG", float64(u.MemoryBytes)/(1<<30))
	}
	cpu := fmt.Sprintf("%.1fs", u.CPUSeconds)
	if u.CPUSeconds >= 60 {
		cpu = (time.Duration(u.CPUSeconds) * time.Second).String()
	}
	return []cell{{text: memory}, {text: cpu}}
}

func colourOf(state supervisor.State) colour {
	switch state {
	case supervisor.Ready, supervisor.Done:
		return green
	case supervisor.Listening, supervisor.Scheduled:
		return cyan
	case supervisor.Stopped:
		return plain
	case supervisor.Failed, supervisor.Unresponsive, supervisor.Incompatible:
		return red
	}
	return yellow
}

// age writes a duration in its largest unit.
func age(d time.Duration) string {
	switch {
	case d < time.Minute:
		return fmt.Sprintf("%ds", max(d, 0)/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%dm", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%dh", d/time.Hour)
	}
	return fmt.Sprintf("%dd", d/(24*time.Hour))
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}
