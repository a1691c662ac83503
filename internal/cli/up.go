package cli

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// lastOutputTimeout is how long "up" waits for a slow reader once it has been
// interrupted and the daemons have stopped. The logs keep what is not shown.
const lastOutputTimeout = 2 * time.Second

// up starts daemons and shows their output. This goroutine writes nothing, so that
// a reader that has stalled cannot keep it from stopping them.
func (in *invocation) up(ctx context.Context) error {
	in.noProgress = true // each state is a line of the output
	c, daemons, err := in.selected()
	if err == nil {
		daemons, err = c.withNeeds(daemons)
	}
	if err != nil {
		return err
	}
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	board, err := in.openBoard(ctx, daemons, cancel)
	if err != nil {
		return err
	}
	g, err := startGuard()
	if err != nil {
		return err
	}
	batch := supervisor.Batch(ctx)
	failure := in.each("start", daemons, needsFirst, func(d *daemon) error { return in.startGuarded(batch, d, g, board) })
	if ctx.Err() != nil {
		failure = nil
	} else if failure == nil {
		for _, d := range daemons {
			if d.hasNoUnit() && !in.flags.watch { // a later run is someone else's
				g.tell(guardNote{Spec: d.Spec(), Withdrawn: true})
			}
		}
		watching, stopWatching := context.WithCancel(ctx)
		if in.flags.watch {
			in.restartOnChange(watching, board)
		}
		failure = board.awaitEnd(ctx, in.flags.watch)
		stopWatching()
	}
	var writers sync.WaitGroup
	if ctx.Err() != nil {
		writers.Go(board.announceStop)
	}
	messages, err := g.finish(in)
	done := make(chan struct{})
	go func() {
		defer close(done)
		writers.Wait()
		board.close()
		_, _ = os.Stderr.Write(messages) // there is nowhere else to say it
	}()
	select {
	case <-done:
	case <-ctx.Done():
		select {
		case <-done:
		case <-time.After(lastOutputTimeout):
		}
	}
	return errors.Join(failure, err, in.report(board.failure()))
}

// startGuarded starts d. The guard is told first, in case this process is killed.
func (in *invocation) startGuarded(ctx context.Context, d *daemon, g *guard, board *board) error {
	before, err := d.Status(ctx)
	if err != nil || ctx.Err() != nil {
		return withoutInterrupt(ctx, err)
	}
	note := guardNote{Spec: d.Spec(), Manifest: d.Manifest(), Since: time.Now(), Listening: before.State == supervisor.Listening}
	ours := isDown(before) || note.Listening
	if ours {
		g.tell(note)
	}
	if d.runsWithDependant() {
		return nil
	}
	result, err := d.Start(ctx)
	if err == nil && result.Action == supervisor.Skipped && result.Status.State == supervisor.Done {
		board.printUpToDate(d)
	}
	if err == nil && ours && !note.Listening && result.Action == supervisor.Adopted {
		note.Withdrawn = true // another caller was first
		g.tell(note)
	}
	if failed, ok := errors.AsType[*supervisor.StartError](err); ok && ctx.Err() == nil {
		board.awaitShown(ctx, d)
		failed.Log = failed.Log[max(0, len(failed.Log)-5):] // the rest has just been shown
	}
	return withoutInterrupt(ctx, err)
}

// withoutInterrupt silences the error of an operation that an interrupt has ended.
func withoutInterrupt(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// isDown reports whether nothing of a daemon runs, or is going to without a command.
func isDown(status supervisor.Status) bool {
	ended := []supervisor.State{supervisor.Stopped, supervisor.Failed, supervisor.Done, supervisor.Due}
	return status.PID == 0 && status.KeeperPID == 0 && status.NextTry.IsZero() && status.NextRun.IsZero() && slices.Contains(ended, status.State)
}
