package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// guard is a process that stops what "up" has started, once its input ends. That
// happens however "up" ends, and the guard never waits for the reader of "up".
type guard struct {
	child  *proc.Child
	input  *os.File
	output *os.File // its error messages

	mu    sync.Mutex
	notes []guardNote
}

// guardNote tells the guard that a daemon is about to be started, or takes that back.
type guardNote struct {
	Spec      toolctl.Spec
	Manifest  string
	Since     time.Time
	Listening bool // its sockets were open before, and are to be opened again
	Withdrawn bool
}

func startGuard() (*guard, error) {
	stdin, input, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer stdin.Close()
	output, stderr, err := os.Pipe()
	if err != nil {
		input.Close()
		return nil, err
	}
	defer stderr.Close()
	// A session of its own keeps the terminal's signals away from it.
	child, err := proc.Start(proc.Command{Path: self(), Args: []string{self(), "up-guard"}, Env: os.Environ(), Files: []*os.File{stdin, nil, stderr}, Session: true})
	if err != nil {
		input.Close()
		output.Close()
		return nil, fmt.Errorf("cannot start the process that cleans up: %w", err)
	}
	return &guard{child: child, input: input, output: output}, nil
}

func (g *guard) tell(note guardNote) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.notes = append(g.notes, note)
	_ = json.NewEncoder(g.input).Encode(note) // finish takes over from a guard that has died
}

// finish has the guard stop the daemons, and returns its error messages.
func (g *guard) finish(in *invocation) (messages []byte, err error) {
	g.input.Close()
	defer g.output.Close()
	messages, _ = io.ReadAll(g.output) // its exit status says whether it worked
	switch exit := g.child.Exit(); {
	case exit.Signal != 0:
		return nil, in.stopNoted(context.Background(), g.notes)
	case !exit.Success():
		return messages, exitFailed
	}
	return messages, nil
}

// upGuard is the guard's own side.
func (in *invocation) upGuard(ctx context.Context) error {
	// A service manager signals every process of a unit, and the daemons are outside it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGPIPE)
	in.noProgress = true
	var notes []guardNote
	for decoder := json.NewDecoder(os.Stdin); ; {
		var note guardNote
		if decoder.Decode(&note) != nil { // a note that is cut short was not acted on
			return in.stopNoted(ctx, notes)
		}
		notes = append(notes, note)
	}
}

func (in *invocation) stopNoted(ctx context.Context, notes []guardNote) error {
	latest := map[toolctl.Need]guardNote{}
	for _, note := range notes {
		latest[identity(note.Spec)] = note
	}
	var daemons []*daemon
	var failures []error
	for _, note := range latest {
		s, err := supervisor.New(note.Spec, in.options(note.Spec.Name, note.Manifest))
		if err != nil {
			failures = append(failures, in.report(err))
		} else if !note.Withdrawn {
			daemons = append(daemons, &daemon{Supervisor: s, label: note.Spec.Name})
		}
	}
	return errors.Join(append(failures, in.each("stop", daemons, needsLast, func(d *daemon) error {
		note := latest[identity(d.Spec())]
		events, _ := instance.Dir(d.Dir()).History() // without it, nothing shows that another has started it
		if startedAgain(slices.DeleteFunc(events, func(e instance.Event) bool { return e.Time.Before(note.Since) })) {
			return nil
		}
		err := d.Stop(ctx)
		if err == nil && note.Listening {
			_, err = d.Arm(ctx)
		}
		return err
	}))...)
}

// startedAgain reports whether a daemon has stopped and was then started by someone
// else. A restart does not count: it replaces the daemon for whoever started it.
func startedAgain(events []instance.Event) bool {
	var started, restarting, stopped bool
	for _, e := range events {
		switch {
		case e.State == instance.Stopping:
		case e.State == instance.Stopped:
			stopped = started && !restarting
		case stopped:
			return true
		default:
			started, restarting = true, e.Asked || restarting && e.State == instance.Starting
		}
	}
	return false
}
