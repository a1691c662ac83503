package sysinit

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// status is what "toolctl status" tells the account.
type status struct {
	State     instance.State `json:"state"`
	Reason    string         `json:"reason"`
	Stale     string         `json:"stale"`
	Since     time.Time      `json:"since"`
	Installed bool           `json:"installed"`
	NextRun   time.Time      `json:"next_run"`
}

func (s status) alive() bool {
	return s.State != instance.Stopped && s.State != instance.Failed || !s.NextRun.IsZero()
}

// failedSince tells this attempt's failure from an earlier one's.
func (s status) failedSince(t time.Time) bool {
	return s.State == instance.Failed && !s.Since.Before(t.Truncate(time.Second))
}

// ask runs toolctl as the service will: a daemon answers only its own user.
func (j job) ask(ctx context.Context, verb string, flags ...string) ([]byte, error) {
	return j.runAs(ctx, j.argv(verb, flags...)...)
}

// runAs runs a program as the account, and returns its output.
func (j job) runAs(ctx context.Context, argv ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, initTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Env, cmd.Stderr, cmd.WaitDelay = "/", instance.Environ(j.environment()), &stderr, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &j.account.Credential, Setsid: true}
	out, err := cmd.Output()
	if err != nil && stderr.Len() > 0 {
		err = errors.New(oneLine(stderr.Bytes()))
	}
	return out, err
}

// status also shows that the account can run the keeper and read the manifest.
func (j job) status(ctx context.Context) (status, error) {
	out, err := j.ask(ctx, "status", "--json")
	var all []status
	switch {
	case json.Unmarshal(out, &all) == nil && len(all) == 1:
	case ctx.Err() != nil:
		return status{}, ctx.Err()
	case err != nil:
		return status{}, fmt.Errorf("the user %s must be able to run %s and read %s: %w", j.account.name, j.keeper, j.manifest, err)
	default:
		return status{}, fmt.Errorf("%s gave no status; it has to be the toolctl program", j.keeper)
	}
	if all[0].Installed {
		return status{}, fmt.Errorf("it is installed as a service of the user %s; remove that first with: %s", j.account.name, j.command("uninstall"))
	}
	return all[0], nil
}

// awaitReady is for the init systems whose start returns before the daemon serves.
func (j job) awaitReady(ctx context.Context, began time.Time) error {
	return poll(ctx, "it to be ready", func() (bool, error) {
		s, err := j.status(ctx)
		if s.failedSince(began) {
			err = errors.New("it failed to start")
		}
		return s.State.Serving(), err
	})
}

// explain prefers the daemon's own reason for a failed start to the init system's.
func (j job) explain(ctx context.Context, began time.Time, err error) error {
	s, _ := j.status(ctx)
	out, _ := j.ask(ctx, "logs", "-n", "10")
	failure := &supervisor.StartError{Reason: err.Error()}
	if s.failedSince(began) && s.Reason != "" {
		failure.Reason = s.Reason
	}
	for line := range strings.Lines(string(out)) {
		failure.Log = append(failure.Log, strings.TrimSuffix(line, "\n"))
	}
	return failure
}
