package launchd

import (
	"context"
	"syscall"

	"github.com/toolctl-dev/toolctl/internal/backend/launchd/launchctl"
)

// ErrNotLoaded is matched by an error that says launchd has no such job.
var ErrNotLoaded = launchctl.ErrNotLoaded

// Client drives the calling user's launchd through launchctl. It is safe for
// concurrent use. It looks for a label in both of the user's domains.
type Client struct{ client *launchctl.Client }

// Connect picks the domain for new jobs: "gui/UID" while the user is logged in
// at the desktop, and otherwise "user/UID". It fails if neither can be had.
func Connect(ctx context.Context) (*Client, error) {
	client, err := launchctl.Connect(ctx, launchctl.Options{})
	if err != nil {
		return nil, err
	}
	return &Client{client}, nil
}

// Bootstrap loads the plist at path, which launchd reads this once. Success does
// not show that the job has started. launchctl gives one answer to nearly every
// refusal, so the error says which one it was.
func (c *Client) Bootstrap(ctx context.Context, path string) error {
	return c.client.Bootstrap(ctx, path)
}

// Bootout ends a job's process, closes its sockets, and returns once launchd
// has forgotten it. A job that is not loaded counts as removed.
func (c *Client) Bootout(ctx context.Context, label string) error {
	return c.client.Bootout(ctx, label)
}

// Enable allows a label that has been disabled to be loaded. It starts nothing.
func (c *Client) Enable(ctx context.Context, label string) error {
	return c.client.Enable(ctx, label)
}

// Kickstart starts a loaded job, unless it is running. It may wait out the
// job's ThrottleInterval.
func (c *Client) Kickstart(ctx context.Context, label string) error {
	return c.client.Kickstart(ctx, label)
}

// Kill signals a job's process, if it has one. The job stays loaded, so launchd
// may restart it.
func (c *Client) Kill(ctx context.Context, label string, signal syscall.Signal) error {
	return c.client.Kill(ctx, label, signal)
}

// Status is what "launchctl print" says of a loaded job.
type Status struct {
	// Domain holds the job: "gui/UID" or "user/UID".
	Domain string
	// Path is the plist that was loaded. The file may have changed since.
	Path string
	// State is launchd's word for what the job is doing, such as "running", "not
	// running" or "spawn scheduled". Apple does not promise these.
	State string
	// PID is zero while there is no process.
	PID int
	// Exit says how the last run ended, such as "exited with status 3". It is
	// empty if none has.
	Exit string
}

// Print describes a job. If it is not loaded, the error matches [ErrNotLoaded].
func (c *Client) Print(ctx context.Context, label string) (Status, error) {
	s, err := c.client.Print(ctx, label)
	status := Status{Domain: s.Domain, Path: s.Path, State: string(s.State), PID: s.PID}
	if s.LastExit != nil {
		status.Exit = s.LastExit.String()
	}
	return status, err
}
