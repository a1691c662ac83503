package cli

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// printResult prints how a start, a restart or an install has ended.
func (in *invocation) printResult(d *daemon, result supervisor.Result) {
	status := result.Status
	rest := facts(d.Spec(), status)
	switch result.Action {
	case supervisor.Adopted:
		if !status.NextRun.IsZero() {
			rest += " (already scheduled)"
		} else if status.State == supervisor.Listening {
			rest += " (already armed)"
		} else {
			rest += " (already running)"
		}
	case supervisor.Ran:
		rest += " (" + strings.TrimSuffix("ran: "+result.Reason, ": ") + ")"
	case supervisor.Skipped:
		if status.State == supervisor.Done {
			rest += " (up to date)"
		} else if in.command.Name == "install" {
			rest += ` (installed; "` + d.commandLine("start") + `" starts it)`
		} else {
			rest += " (left alone)"
		}
	case supervisor.Restarted:
		if in.command.Name == "restart" && !in.flags.ifStale {
			rest += " (restarted)"
		} else {
			rest += " (restarted: " + result.Reason + ")"
		}
	case supervisor.Reported:
		rest += " (stale, and kept: " + result.Reason + ")"
	}
	if d.result = &status; !in.flags.json {
		in.printState(d, status.State, rest)
	}
	if result.Action == supervisor.Reported && len(status.StaleReasons) > 0 {
		in.warn(`%s is stale: %s; "%s" replaces it`, d.label, strings.Join(status.StaleReasons, "; "), d.commandLine("restart"))
	}
	if result.Action == supervisor.Adopted && status.Stale == supervisor.StaleUnknown {
		in.warn("%s is kept, and may be stale: %s", d.label, strings.Join(status.StaleReasons, "; "))
	}
	if status.PreviousPID != 0 && result.Action == supervisor.Restarted {
		in.note("%s: %s", d.label, upgradeNote(status))
	}
	for _, note := range status.StaleNotes {
		in.warn("%s: %s", d.label, note)
	}
}

// facts lists a daemon's pid and addresses, each after a comma.
func facts(spec toolctl.Spec, status supervisor.Status) (list string) {
	if status.PID != 0 {
		list = ", pid " + strconv.Itoa(status.PID)
	}
	if !status.NextRun.IsZero() {
		list += ", next run " + status.NextRun.Format(runTimeLayout)
	}
	if where := addresses(spec, status); len(where) > 0 {
		list += ", " + strings.Join(where, " ")
	}
	return list
}

// printState prints the line that ends an operation on d.
func (in *invocation) printState(d *daemon, state supervisor.State, rest string) {
	in.print(text.Printable(d.label) + ": " + in.stdout().paint(colourOf(state), text.Printable(string(state))) + text.Printable(rest) + "\n")
}

// addresses returns where a daemon's clients reach it. A port on which nothing
// listens is shown as a number, so that it is not taken for an address.
func addresses(spec toolctl.Spec, status supervisor.Status) []string {
	var all []string
	if status.Port != 0 && spec.Activation != toolctl.ActivationProxy {
		address := cmp.Or(status.Address, "port="+strconv.Itoa(status.Port))
		if status.URL == "http://"+address {
			address = status.URL
		}
		all = append(all, address)
	}
	for _, name := range slices.Sorted(maps.Keys(status.Sockets)) {
		all = append(all, status.Sockets[name])
	}
	return all
}
