package keeper

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// NeedsCommand is the hidden command of toolctl that starts an instance's needs.
const NeedsCommand = "__start-needs"

// needsError says that a need has failed. A daemon may do better at the next
// try, where a task is not run again unasked.
type needsError struct {
	error
	daemon bool
}

// mayRetry is false for the failure of a needed task.
func mayRetry(err error) bool {
	failure, ok := errors.AsType[needsError](err)
	return !ok || failure.daemon
}

// awaitNeeds is startNeeds, with the retries that a failure of the program would get.
func (k *keeper) awaitNeeds() error {
	for {
		err := k.startNeeds()
		k.Amend(func(r *instance.Record) { r.NeedsFailed = err != nil })
		if err == nil || !mayRetry(err) || k.Context().Err() != nil {
			return err
		}
		next := k.retry.Next(policy.Outcome{Kind: policy.Failed, Cause: err}, false)
		if !next.Again {
			return next.Err
		} else if k.Backend == instance.Systemd {
			return retryError{err}
		}
		if k.Pause(err.Error(), next); k.Context().Err() != nil {
			return err
		}
	}
}

// startNeeds starts the needs before a launch that no client has prepared:
// by the manager, or for a connection. A restart after a crash does not count.
func (k *keeper) startNeeds() error {
	prepared := k.needsStarted
	if k.needsStarted = false; prepared || len(k.spec.Needs) == 0 {
		return nil
	}
	k.Set(instance.Starting, "it is waiting for its needs")
	return runNeedsCommand(k.Context(), k.self, k.cfg.Dir, k.cfg.Launch)
}

// runNeedsCommand leaves the work to another process, since a keeper holds no
// client code and reaps every child. It extends the manager's start timeout meanwhile.
func runNeedsCommand(ctx context.Context, self string, dir instance.Dir, launch instance.Launch) error {
	env := map[string]string{}
	for _, variable := range os.Environ() {
		name, value, _ := strings.Cut(variable, "=")
		if name != "NOTIFY_SOCKET" && !strings.HasPrefix(name, "LISTEN_") && name != instance.EnvInstance && name != instance.EnvSpawn && name != instance.EnvSockets {
			env[name] = value
		}
	}
	output, input, err := os.Pipe()
	if err != nil {
		return err
	}
	defer output.Close()
	child, err := proc.Start(proc.Command{
		Path: self, Args: []string{self, NeedsCommand, string(dir), launch.Spec.Name, launch.Source}, Dir: "/",
		Env: instance.Environ(env, launch.Nix, launch.Base), Files: []*os.File{nil, input, os.Stderr},
	})
	if input.Close(); err != nil {
		return fmt.Errorf("cannot start its needs: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = child.ID.Signal(syscall.SIGTERM) })()
	message := make(chan []byte, 1)
	go func() {
		text, _ := io.ReadAll(io.LimitReader(output, 4096))
		message <- bytes.TrimSpace(text)
	}()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		extend := fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", (launch.Spec.StartTimeout + 10*time.Second).Microseconds())
		_ = notify.Send(os.Getenv("NOTIFY_SOCKET"), extend) // there may be no manager
		select {
		case <-ticker.C:
			continue
		case <-child.Done():
		}
		if text := <-message; len(text) > 0 {
			return needsError{errors.New(string(text)), child.Exit().Code == host.TryAgain}
		} else if !child.Exit().Success() {
			return errors.New("the start of its needs " + child.Exit().String())
		}
		return nil
	}
}
