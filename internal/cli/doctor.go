package cli

import (
	"context"
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/cli/doctor"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

func (in *invocation) doctor(ctx context.Context) error {
	c := in.known()
	patient := doctor.Patient{App: app, Backend: spawn.Backend(in.flags.backend), ManifestFault: c.broken}
	daemons, err := c.visible(true)
	patient.ListFault = err
	for _, s := range look(ctx, daemons) {
		patient.Daemons = append(patient.Daemons, doctor.Daemon{
			Supervisor: s.daemon.Supervisor, Label: s.daemon.label, Seen: s.Status, Fault: s.err, Command: s.daemon.commandLine,
		})
	}
	findings := doctor.Examine(ctx, patient)
	if in.flags.json {
		if err := printJSON(in.console, findings, false); err != nil {
			return err
		}
	} else {
		in.printFindings(findings)
	}
	for _, f := range findings {
		if f.Level == doctor.Problem {
			return exitFailed
		}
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
