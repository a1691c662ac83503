package cli

import (
	"context"
	"fmt"
	"slices"

	"github.com/toolctl-dev/toolctl/internal/cli/doctor"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

func (in *invocation) doctor(ctx context.Context) error {
	c := in.known()
	input := doctor.Input{App: app, Backend: spawn.Backend(in.flags.backend), ManifestErr: c.broken}
	daemons, err := c.visible(true)
	input.ListErr = err
	for _, s := range observe(ctx, daemons) {
		input.Daemons = append(input.Daemons, doctor.Daemon{
			Supervisor: s.daemon.Supervisor, Label: s.daemon.label, Observed: s.Status, Err: s.err, Command: s.daemon.commandLine,
		})
	}
	findings := doctor.Examine(ctx, input)
	if in.flags.json {
		if err := printJSON(in.console, findings, false); err != nil {
			return err
		}
	} else {
		in.printFindings(findings)
	}
	if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Problem }) {
		return exitFailed
	}
	return nil
}

func (in *invocation) printFindings(findings []doctor.Finding) {
	const indent = "                    "
	screen := in.stdout()
	colours := map[doctor.Level]colour{doctor.OK: green, doctor.Warning: yellow, doctor.Problem: red}
	for _, f := range findings {
		body := wrap(text.Printable(f.Message), indent, indent, screen.width)[len(indent):]
		in.print(fmt.Sprintf("%s %-11s %s\n", screen.paint(colours[f.Level], fmt.Sprintf("%-7s", f.Level)), f.Check, body))
		if f.Fix != "" { // never wrapped, so that it can be pasted
			in.print(indent + "run: " + screen.paint(bold, text.Printable(f.Fix)) + "\n")
		}
	}
}
