// Package doctor examines a machine and its daemons. It changes nothing.
package doctor

import (
	"context"
	"fmt"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// Level says how much a Finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // it works, though perhaps not as expected
	Problem Level = "problem"
)

// Finding is the outcome of one check.
type Finding struct {
	Check   string `json:"check"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	// Fix is a shell command. Every Finding but an OK one has it.
	Fix string `json:"fix,omitempty"`
}

// Input is what is examined.
type Input struct {
	App string
	// Backend is the one that was asked for, if any.
	Backend spawn.Backend
	Daemons []Daemon
	// ManifestErr and ListErr say why Daemons may be incomplete.
	ManifestErr, ListErr error
}

// Daemon is one that is declared, or has an instance.
type Daemon struct {
	*supervisor.Supervisor
	Label string
	// Observed is its status, unless Err says why it has none.
	Observed supervisor.Status
	Err      error
	// Command returns the command line that applies a verb to it.
	Command func(verb string) string
}

type examination struct {
	Input
	findings []Finding
	// nextBackend is the one that a start would take, and managerPID systemd's pid.
	nextBackend spawn.Backend
	managerPID  int
}

// Examine runs every check.
func Examine(ctx context.Context, p Input) []Finding {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	e := &examination{Input: p}
	e.manager(ctx)
	e.backend(ctx)
	e.directories()
	if p.ManifestErr != nil {
		e.found("manifest", Problem, editCommand(p.ManifestErr), "%v", p.ManifestErr)
	}
	before := len(e.findings)
	for _, d := range p.Daemons {
		e.daemon(d)
		e.limits(d)
	}
	if len(e.findings) == before && p.ListErr == nil {
		e.found("daemons", OK, "", "%d examined, and nothing is wrong", len(p.Daemons))
	}
	return e.findings
}

func (e *examination) found(check string, level Level, fix, format string, args ...any) {
	e.findings = append(e.findings, Finding{Check: check, Level: level, Message: fmt.Sprintf(format, args...), Fix: fix})
}
