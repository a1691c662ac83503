// Package probe asks a program whether it serves.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

const (
	minPause = time.Millisecond
	maxPause = 250 * time.Millisecond
	// firstTimeout is how long Until waits for an answer before it asks again.
	firstTimeout = 2 * time.Second
	// clockSlack is the most that a probe is late without the machine asleep.
	clockSlack = time.Second
)

// Target is the program that a probe is about.
type Target struct {
	// Port is tried on 127.0.0.1 and ::1, and replaces "{port}" in a command.
	Port int
	// Fallback takes the HTTP request if there is no Port.
	Fallback toolctl.Address
	// Sharers, if not nil, says who else accepts on Fallback.
	Sharers Sharers
	// Dir and Env are a command's directory and its whole environment.
	Dir string
	Env []string
}

// For returns the Target of a Spec's program. Without a port, HTTP goes to its
// socket named "http" or else its first; behind a proxy, to the program's own.
func For(spec toolctl.Spec, port int, env []string) Target {
	t := Target{Port: port, Dir: spec.Dir, Env: env}
	names := slices.DeleteFunc(spec.SocketNames(), func(name string) bool { return spec.Sockets[name].Network() == "udp" })
	if spec.Activation == toolctl.ActivationProxy {
		t.Fallback = toolctl.Address(spec.Ready.Target)
	} else if len(names) > 0 {
		t.Fallback = spec.Sockets[names[max(0, slices.Index(names, "http"))]]
	}
	return t
}

// Check runs a probe of the kind port, http, socket or command once.
func Check(ctx context.Context, p toolctl.Probe, t Target) error {
	switch p.Kind {
	case toolctl.ProbePort:
		return connected(sockets.DialPort(ctx, t.Port))
	case toolctl.ProbeSocket:
		return connected(sockets.Dial(ctx, toolctl.Address(p.Target)))
	case toolctl.ProbeHTTP:
		return checkHTTP(ctx, p.Target, t)
	case toolctl.ProbeCommand:
		return checkCommand(ctx, p.Command, t)
	}
	return fmt.Errorf("a probe of the kind %q cannot be run; use port, http, socket or command", p.Kind)
}

func connected(conn net.Conn, err error) error {
	if err == nil {
		conn.Close()
	}
	return err
}

// Until repeats the probe until it passes. When ctx ends it returns the last
// failure, preferring one that the end of ctx did not cause.
//
// Each pause is a sixteenth of the time so far, so that a quick program is seen
// at once and a slow one is not overloaded.
func Until(ctx context.Context, p toolctl.Probe, t Target) error {
	var last error
	began, timeout := time.Now(), firstTimeout
	for {
		// A program that is starting may take a request and never answer it. The
		// timeout doubles, so that a probe that is only slow passes in the end.
		tried := time.Now()
		err := checkWithin(ctx, timeout, func(ctx context.Context) error { return Check(ctx, p, t) })
		if err == nil {
			return nil
		}
		if expired(ctx) {
			return cmp.Or(last, err)
		}
		if last = err; time.Since(tried) >= timeout {
			timeout *= 2
		}
		if !Sleep(ctx, min(max(time.Since(began)/16, minPause), maxPause)) {
			return last
		}
	}
}

// Repeat runs check at the pace of h until ctx ends, the first time after one
// interval, and reports each result. There is none if another program on the same
// socket took the connections.
func Repeat(ctx context.Context, h toolctl.Health, check func(context.Context) error, report func(error)) {
	h = toolctl.Spec{Health: h}.WithDefaults().Health
	for Sleep(ctx, h.Every) {
		began := time.Now()
		err := checkWithin(ctx, h.Timeout, check)
		if now := time.Now(); err != nil && slept(now.Sub(began), now.Round(0).Sub(began), h.Timeout) {
			err = checkWithin(ctx, h.Timeout, check)
		}
		if !expired(ctx) && !errors.Is(err, errOtherAccepted) {
			report(err)
		}
	}
}

// slept reports whether the machine was asleep during a probe. Then either the
// monotonic clock stopped while the wall clock ran, or both overshot the timeout.
func slept(monotonic, wall, timeout time.Duration) bool {
	return wall > monotonic+clockSlack || monotonic > timeout+clockSlack
}

func checkWithin(ctx context.Context, timeout time.Duration, check func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return check(ctx)
}

// expired also covers the instant in which a dial has seen the deadline pass
// and ctx has not.
func expired(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ctx.Err() != nil || ok && !time.Now().Before(deadline)
}

// Sleep reports whether the pause has passed before ctx ended.
func Sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-time.After(pause):
		return true
	case <-ctx.Done():
		return false
	}
}
