package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// exitStatus is an error that ends the program with nothing more to say.
type exitStatus int

const (
	exitFailed exitStatus = 1
	exitUsage  exitStatus = 2 // bad usage, a bad manifest or an unknown name
	exitNo     exitStatus = 3 // status: it is not ready; stale: it is stale
)

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// problem is a failure as the user reads it.
type problem struct {
	status exitStatus
	err    error
	log    []string // the daemon's last lines of output
	hint   string
}

func (p *problem) Error() string { return p.err.Error() }
func (p *problem) Unwrap() error { return p.err }

func (in *invocation) misuse(format string, args ...any) *problem {
	help := strings.TrimSpace("toolctl help " + in.command.Name)
	return &problem{status: exitUsage, err: fmt.Errorf(format, args...), hint: `see "` + help + `"`}
}

// unknown says that there is no such thing, and what may have been meant.
func unknown(kind, name string, known []string, hint string) *problem {
	if near := manifest.Suggest(name, known); near != "" {
		hint = fmt.Sprintf("did you mean %q?", near)
	}
	return &problem{status: exitUsage, err: fmt.Errorf("there is no %s named %q", kind, name), hint: hint}
}

// cannot describes the failure of an operation on a daemon. It passes nil through.
func (in *invocation) cannot(verb string, d *daemon, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, context.Canceled) {
		err = interruptedError(d)
	}
	p := &problem{status: statusFor(err), err: fmt.Errorf("cannot %s %s: %w", verb, d.label, err)}
	if failed, ok := errors.AsType[*supervisor.StartError](err); ok {
		d = cmp.Or(d.findNeed(failed.Name), d) // the output is that of whichever failed
		switch p.log = failed.Log; {
		case in.flags.system: // its log is in that account's state directory
			p.hint = `watch it in the foreground with "` + text.Shell("sudo", "-Hu", cmp.Or(in.flags.user, "root")) + " " + d.commandLine("run") + `"`
		case len(p.log) > 0:
			p.hint = `see all its output with "` + d.commandLine("logs") + `"`
		default:
			p.hint = `it printed nothing; watch it in the foreground with "` + d.commandLine("run") + `"`
		}
	}
	_, skewed := errors.AsType[*supervisor.SkewError](err)
	_, claimed := errors.AsType[*supervisor.ClaimError](err)
	switch {
	case errors.Is(err, supervisor.ErrUnresponsive) || skewed:
		p.hint = `replace it with "` + d.commandLine("restart") + `"`
	case errors.Is(err, supervisor.ErrNotRunning):
		p.hint = `start it with "` + d.commandLine("start") + `"`
	case claimed:
		p.hint = `"toolctl doctor" shows whether that process is still running`
	}
	return p
}

// interruptedError says which state an interrupted operation has left.
func interruptedError(d *daemon) error {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	status, err := d.Status(ctx)
	if err != nil {
		return fmt.Errorf("interrupted, and its state cannot be read: %w", err)
	}
	if status.State == supervisor.Running {
		return fmt.Errorf(`interrupted; the task is still running, and "%s" ends it`, d.commandLine("stop"))
	}
	return fmt.Errorf("interrupted; it is now %s", status.State)
}

func statusFor(err error) exitStatus {
	if p, ok := errors.AsType[*problem](err); ok {
		return p.status
	}
	_, badManifest := errors.AsType[*manifest.Error](err)
	_, badSpec := errors.AsType[*toolctl.SpecError](err)
	if badManifest || badSpec {
		return exitUsage
	}
	return exitFailed
}

// report prints err, and returns the exitStatus that goes with it, or nil for nil.
func (c *console) report(err error) error {
	if err == nil {
		return nil
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return status
	}
	p, ok := errors.AsType[*problem](err)
	if !ok {
		p = &problem{status: statusFor(err), err: err}
	}
	var b strings.Builder
	for _, message := range messages(p.err) {
		fmt.Fprintf(&b, "%s %s\n", c.stderr().paint(red, "toolctl:"), text.Printable(message))
	}
	for _, line := range p.log {
		fmt.Fprintf(&b, "  %s %s\n", c.stderr().paint(dim, "|"), sanitize(line, false))
	}
	if p.hint != "" {
		fmt.Fprintf(&b, "toolctl: hint: %s\n", text.Printable(p.hint))
	}
	c.writeErr(b.String())
	return p.status
}

// messages takes apart what [errors.Join] has joined.
func messages(err error) []string {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok || !strings.Contains(err.Error(), "\n") {
		return []string{err.Error()}
	}
	var all []string
	for _, part := range joined.Unwrap() {
		all = append(all, messages(part)...)
	}
	return all
}

// finish reports err, and returns the status to exit with.
func (c *console) finish(err error) int {
	c.mu.Lock()
	c.clearLive()
	lost := c.outErr
	c.mu.Unlock()
	if err == nil && lost != nil && !errors.Is(lost, syscall.EPIPE) {
		err = fmt.Errorf("cannot print the result: %w", lost)
	}
	status, _ := errors.AsType[exitStatus](c.report(err))
	return int(status)
}
