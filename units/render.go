// Package units turns a Spec into systemd units, and drives the user's manager.
//
// It promises that:
//
//   - Arguments, variables and paths reach the process byte for byte, through
//     unit files and transient units alike, or are refused before anything is
//     written.
//   - A Spec's command, directory and environment appear in no unit, where other
//     users could read them.
//   - A start returns once the service is ready, and one that fails is not retried.
//
// [Render] works on any system. To install, start or stop a daemon, whatever
// manages it, use package supervisor.
package units

import (
	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend/systemd/sdunit"
)

// Service is a daemon as systemd is asked to run it.
type Service struct {
	// Spec gives the name, sockets, policies, timeouts, limits and extra
	// directives. It has to be valid, though its command, directory and
	// environment are left to Argv.
	Spec toolctl.Spec
	// Argv is run from "/", and reports readiness with sd_notify, as "toolctl run"
	// and package daemon do. Argv[0] is absolute. Exit status 69 means "failed,
	// do not restart".
	Argv []string
	// Env is set in the unit, so it must hold no secret. TOOLCTL_MANAGER
	// defaults to "systemd:UNIT".
	Env map[string]string
	// System selects units for the system's manager rather than a user's.
	System bool
	// User is the account that a System service runs as. Empty selects root.
	User string
}

// File is a file for a service manager's directory.
type File struct {
	Name    string
	Content []byte
}

// Name returns the name of a Spec's installed service, "APP-ID.service". Each
// of its sockets is "APP-ID.SOCKET.socket".
func Name(spec toolctl.Spec) string { return sdunit.Name(spec) }

// Render returns the service's file, followed by one for each socket. Equal
// services give equal bytes.
func Render(s Service) ([]File, error) {
	rendered, err := sdunit.Render(sdunit.Service(s))
	var files []File
	for _, file := range rendered {
		files = append(files, File(file))
	}
	return files, err
}
