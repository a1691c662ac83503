package launchd

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// ErrNotLoaded is matched by an error that says launchd has no such job.
var ErrNotLoaded = errors.New("the job is not loaded")

// ErrUnavailable is matched by an error that says the user has no launchd domain,
// and so no jobs.
var ErrUnavailable = errors.New("launchd is not available")

// ErrSpawnFailed is matched by an error that says launchd could not run a job's program.
var ErrSpawnFailed = errors.New("launchd could not run the job's program")

// launchctl's exit codes. The small ones are Darwin's error numbers, which
// differ from those of package syscall on other systems.
const (
	codeNoProcess      = 3
	codeUnexplained    = 5
	codeExists         = 17
	codeInProgress     = 36
	codeAlready        = 37
	codeNoDomain       = 112
	codeNoService      = 113
	codeDomainUnusable = 125
)

// Error is a launchctl command that failed.
type Error struct {
	Args   []string
	Code   int // the exit status
	Stderr string
	// Hint is the likely cause and what to do about it, where one is known.
	Hint string
}

func (e *Error) Error() string {
	message := fmt.Sprintf("launchctl %s exited with status %d", text.Printable(text.Shell(e.Args...)), e.Code)
	for line := range strings.Lines(e.Stderr) {
		// Root would load the job into another domain, so that advice misleads.
		if line = strings.TrimSpace(line); line != "" && line != "Bad request." && !strings.HasPrefix(line, "Try re-running") {
			message += ": " + text.Printable(line)
		}
	}
	if e.Hint != "" {
		message += "; " + e.Hint
	}
	return message
}

// Is matches [ErrNotLoaded] and [ErrUnavailable].
func (e *Error) Is(target error) bool {
	return target == ErrNotLoaded && e.Code == codeNoService ||
		target == ErrUnavailable && (e.Code == codeNoDomain || e.Code == codeDomainUnusable)
}

func exitedWith(err error, codes ...int) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && slices.Contains(codes, failure.Code)
}

func hintFor(code int) string {
	switch code {
	case codeNoDomain, codeDomainUnusable:
		return "launchd has no such session for this user; log in at the desktop, or use the detached backend"
	case 119:
		return `the job is disabled; allow it with "launchctl enable"`
	case 122:
		return "the plist must belong to you and be writable by nobody else"
	case 124:
		return "the session is ending; log in again"
	case 155:
		return `the program is quarantined; if you trust it, run "xattr -d com.apple.quarantine" on it`
	}
	return ""
}
