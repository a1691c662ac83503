package systemd

import (
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/units"
)

// Files returns the files that an install of the job writes.
func Files(job backend.Job) ([]units.File, error) { return Render(service(job)) }

func service(job backend.Job) units.Service {
	return units.Service{Spec: job.Spec, Argv: job.Argv, Env: map[string]string{instance.EnvInstance: job.Instance}, TimeZone: job.TimeZone}
}

// Render is units.Render for a unit that runs toolctl. It refuses sockets that
// would not reach the program, which gets only those that the Spec declares.
func Render(s units.Service) ([]units.File, error) {
	for _, key := range slices.Sorted(maps.Keys(s.Spec.Systemd["Socket"])) {
		values, why := s.Spec.Systemd["Socket"][key], ""
		switch {
		case len(values) == 0:
		case strings.HasPrefix(key, "Listen"):
			why = `the program gets only the sockets that are declared by name; add it to sockets, as "udp://HOST:PORT" for a datagram socket`
		case key == "Accept" && slices.Contains([]string{"1", "yes", "y", "true", "t", "on"}, strings.ToLower(values[len(values)-1])):
			why = "it starts one process for each connection, and toolctl runs one for all; remove it, and have the program accept its connections"
		}
		if why != "" {
			return nil, &toolctl.SpecError{Key: "systemd.Socket." + key, Err: errors.New(why)}
		}
	}
	return units.Render(s)
}

// Required returns a rendered unit without what a running daemon can do without:
// each comment after the first line, with the directive beneath it. Two units call
// for a restart only if they differ in the rest.
func Required(content []byte) []byte {
	return regexp.MustCompile(`\n#.*(\n[A-Za-z].*)?`).ReplaceAll(content, nil)
}
