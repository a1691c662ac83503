package launchd

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// MaxExitTimeout is the longest that launchd waits between an agent's SIGTERM
// and its SIGKILL. A process that needs longer must be ended before its bootout.
const MaxExitTimeout = time.Minute

// Options say how launchctl is run. The zero value suits a Mac.
type Options struct {
	// Program is launchctl. Empty selects the one on PATH, or else /bin/launchctl.
	Program string
	// Env is its environment. Nil selects the caller's.
	Env []string
	// Timeout bounds each run of it. Zero selects 30 seconds.
	Timeout time.Duration
}

// Client drives the calling user's launchd through launchctl. It is safe for
// concurrent use. It looks for a label in both of the user's domains.
type Client struct {
	options *Options
	domain  string // where new jobs go
}

// Connect picks the domain for new jobs: "gui/UID" while the user is logged in
// at the desktop, and otherwise "user/UID". If neither exists, the error matches
// [ErrUnavailable].
func Connect(ctx context.Context) (*Client, error) { return ConnectWith(ctx, Options{}) }

// ConnectWith is Connect with options.
func ConnectWith(ctx context.Context, options Options) (*Client, error) {
	if options.Program == "" {
		options.Program = "/bin/launchctl"
		if found, err := exec.LookPath("launchctl"); err == nil {
			options.Program = found
		}
	}
	options.Timeout = cmp.Or(options.Timeout, 30*time.Second)
	c := &Client{options: &options, domain: "gui/" + strconv.Itoa(os.Geteuid())}
	_, err := c.run(ctx, "print", c.Domain())
	if errors.Is(err, ErrUnavailable) {
		c.domain = userDomain()
		_, err = c.run(ctx, "print", c.Domain())
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	if err != nil {
		return nil, fmt.Errorf("reach launchd: %w", err)
	}
	return c, nil
}

// Domain returns the domain that new jobs go to.
func (c *Client) Domain() string { return c.domain }

func userDomain() string { return "user/" + strconv.Itoa(os.Geteuid()) }

// domains are searched in order for a label.
func (c *Client) domains() []string { return slices.Compact([]string{c.domain, userDomain()}) }

// Program returns the launchctl in use.
func (c *Client) Program() string { return c.options.Program }

// Print describes a job in either of the user's domains. If neither has it, the
// error matches [ErrNotLoaded].
func (c *Client) Print(ctx context.Context, label string) (Status, error) {
	output, domain, err := c.onJob(ctx, label, "print")
	if err != nil {
		return Status{}, err
	}
	status, err := parseStatus(output)
	if err != nil {
		return Status{}, fmt.Errorf("launchctl print %s/%s: %w", domain, label, err)
	}
	status.Domain = domain
	return status, nil
}

// Labels returns the labels that begin with prefix and that either of the user's
// domains mentions. It assumes no layout of launchctl's output, so some may not be loaded.
func (c *Client) Labels(ctx context.Context, prefix string) ([]string, error) {
	var labels []string
	for i, domain := range c.domains() {
		output, err := c.run(ctx, "print", domain)
		if err != nil && (i == 0 || !errors.Is(err, ErrUnavailable)) {
			return nil, err
		}
		for word := range strings.FieldsSeq(output) {
			if strings.HasPrefix(word, prefix) && CheckLabel(word) == nil {
				labels = append(labels, word)
			}
		}
	}
	slices.Sort(labels)
	return slices.Compact(labels), nil
}

// Await prints a job until done accepts its status, the context ends, or Print
// fails, as it does once the job is removed. launchctl has no events to wait on.
func (c *Client) Await(ctx context.Context, label string, done func(Status) bool) (Status, error) {
	for delay := 2 * time.Millisecond; ; delay = min(delay*3/2, 200*time.Millisecond) {
		status, err := c.Print(ctx, label)
		if err != nil || done(status) {
			return status, err
		}
		if err := pause(ctx, delay); err != nil {
			return status, fmt.Errorf("wait for %s, which is still %q: %w", label, status.State, err)
		}
	}
}

// Kickstart starts a loaded job, unless it is running. It may wait out the
// job's ThrottleInterval.
func (c *Client) Kickstart(ctx context.Context, label string) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// launchctl hangs on a job that could not be spawned, and a connection or
	// RunAtLoad may have caused that since the caller last looked.
	watch := time.AfterFunc(time.Second, func() {
		if _, err := c.Await(ctx, label, func(s Status) bool { return s.SpawnFailed }); err == nil {
			cancel(ErrSpawnFailed)
		}
	})
	defer watch.Stop()
	err := retry(ctx, func() (bool, error) {
		_, _, err := c.onJob(ctx, label, "kickstart")
		return exitedWith(err, codeAlready), err // it raced a start or a stop
	})
	if err != nil && errors.Is(context.Cause(ctx), ErrSpawnFailed) {
		return fmt.Errorf("start %s: %w; check that it exists and that its log can be written, and load the job again", label, ErrSpawnFailed)
	}
	return err
}

// Kill signals a job's process, if it has one. The job stays loaded, so launchd
// may restart it.
func (c *Client) Kill(ctx context.Context, label string, signal syscall.Signal) error {
	_, _, err := c.onJob(ctx, label, "kill", strconv.Itoa(int(signal)))
	if exitedWith(err, codeNoProcess) {
		return nil
	}
	return err
}

// Bootout ends a job's process, closes its sockets, and returns once launchd
// has forgotten it. A job that is not loaded counts as removed.
func (c *Client) Bootout(ctx context.Context, label string) error {
	for range c.domains() { // each may hold a job of this label
		status, err := c.Print(ctx, label)
		if err == nil {
			err = c.remove(ctx, label, status)
		}
		if errors.Is(err, ErrNotLoaded) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) remove(ctx context.Context, label string, loaded Status) error {
	_, err := c.run(ctx, "bootout", loaded.Domain+"/"+label)
	if err != nil && !exitedWith(err, codeNoProcess, codeInProgress, codeNoService) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(loaded.ExitTimeout, MaxExitTimeout)+c.options.Timeout)
	defer cancel()
	_, err = c.Await(ctx, label, func(s Status) bool { return s.Domain != loaded.Domain })
	return err
}

// Enable allows a label that has been disabled to be loaded. It starts nothing.
func (c *Client) Enable(ctx context.Context, label string) error {
	_, _, err := c.onJob(ctx, label, "enable")
	return err
}

// Disable keeps a label from being loaded, across reboots. It stops nothing.
func (c *Client) Disable(ctx context.Context, label string) error {
	_, _, err := c.onJob(ctx, label, "disable")
	return err
}

// Disabled reports whether a label is kept from being loaded.
func (c *Client) Disabled(ctx context.Context, label string) (bool, error) {
	output, err := c.run(ctx, "print-disabled", c.Domain())
	return parseDisabled(output, label), err
}

// Getenv returns the value that launchd gives a variable in new jobs, or "".
func (c *Client) Getenv(ctx context.Context, name string) (string, error) {
	output, err := c.run(ctx, "getenv", name)
	return strings.TrimSuffix(output, "\n"), err
}

// CheckLabel refuses a label that launchctl could read as another target: with
// an empty one, bootout removes the whole domain.
func CheckLabel(label string) error {
	const alnum = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	if label == "" || label[0] == '.' || strings.Trim(label, alnum+"._-") != "" {
		return fmt.Errorf("%q is not a valid label; use ASCII letters, digits, '.', '_' and '-', and no dot first", label)
	}
	return nil
}

// onJob runs a command on a label in the first domain that has it.
func (c *Client) onJob(ctx context.Context, label string, args ...string) (output, domain string, err error) {
	if err := CheckLabel(label); err != nil {
		return "", "", err
	}
	for i, domain := range c.domains() {
		output, failure := c.run(ctx, append(args[:len(args):len(args)], domain+"/"+label)...)
		switch {
		case i == 0 && exitedWith(failure, codeNoService):
			err = failure
		case i == 0 || !exitedWith(failure, codeNoService, codeNoDomain, codeDomainUnusable):
			return output, domain, failure
		}
	}
	return "", "", err
}

func (c *Client) run(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, c.options.Timeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, c.options.Program, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = c.options.Env, &stdout, &stderr
	cmd.WaitDelay = 5 * time.Second
	err := cmd.Run()
	if err == nil {
		return stdout.String(), nil
	}
	if ctx.Err() != nil {
		return "", fmt.Errorf("launchctl %s did not answer: %w", args[0], ctx.Err())
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return "", &Error{Args: args, Code: exit.ExitCode(), Stderr: stderr.String(), Hint: hintFor(exit.ExitCode())}
	}
	return "", fmt.Errorf("run launchctl %s: %w", args[0], err)
}

// retry repeats an attempt for as long as it asks, up to about a second and a half.
func retry(ctx context.Context, attempt func() (again bool, err error)) error {
	for delay := 25 * time.Millisecond; ; delay *= 2 {
		again, err := attempt()
		if !again || delay > time.Second {
			return err
		}
		if interrupted := pause(ctx, delay); interrupted != nil {
			return errors.Join(err, interrupted)
		}
	}
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
