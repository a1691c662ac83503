package keeper

import (
	"cmp"
	"context"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// killGrace is how long a killed process gets to exit before the keeper reports it.
const killGrace = 5 * time.Second

// groups returns the first process's group, and the main one's if that is another.
func (r *run) groups() []proc.Group {
	if main := r.main.Load(); main != r.child && !slices.Contains(r.group.Members(), main.ID) {
		return []proc.Group{r.group, proc.GroupOf(main.ID)}
	}
	return []proc.Group{r.group}
}

// terminate sends the stop signal, and reports whether the program has ended in time.
func (r *run) terminate(spare proc.ID) bool {
	ctx, cancel := r.StopTimeout()
	defer cancel()
	main, groups := r.main.Load(), r.groups()
	if r.spec.StopMode == toolctl.StopMain {
		_, _ = main.ID.Signal(r.spec.StopSignal), main.ID.Signal(syscall.SIGCONT)
		if main.ID.Wait(ctx) != nil {
			return false
		}
	}
	for _, group := range groups { // a member that refuses the signal is waited for like the others
		_, _ = group.Signal(r.spec.StopSignal, spare), group.Signal(syscall.SIGCONT, spare)
	}
	if r.child.ID != spare {
		select { // once it is reaped, an empty group shows without a search through all processes
		case <-r.child.Done():
		case <-ctx.Done():
		}
	}
	if slices.ContainsFunc(groups, func(group proc.Group) bool { return group.Wait(ctx, spare) != nil }) {
		return false
	}
	<-r.child.Done() // only now are its children ours
	left := r.orphans(spare)
	for _, orphan := range left {
		_ = orphan.Signal(r.spec.StopSignal)
	}
	return !slices.ContainsFunc(left, func(orphan proc.ID) bool { return orphan.Wait(ctx) != nil })
}

func (r *run) kill(spare proc.ID) error {
	ctx, cancel := context.WithTimeout(context.Background(), killGrace)
	defer cancel()
	for _, group := range r.groups() {
		_ = group.Leader.Signal(syscall.SIGKILL) // it may have left its group
		if err := cmp.Or(group.Kill(ctx, spare), group.Leader.Wait(ctx)); err != nil {
			return err
		}
	}
	for left := r.orphans(spare); len(left) > 0; left = r.orphans(spare) {
		for _, orphan := range left {
			_ = orphan.Signal(syscall.SIGKILL)
			if err := orphan.Wait(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// close lets the last output of a program that has exited reach the log.
func (r *run) close() {
	defer r.all.remove(r)
	r.messages.Drain() // it may have stored descriptors as its last act
	r.messages.Close()
	r.input.Close()
	limit := 2 * time.Second // a copy to stdout may be blocked, and a client soon kills the keeper
	if hasWriter(r.output) {
		limit = 200 * time.Millisecond // a spared process still has the pipe
	}
	select {
	case <-r.copied:
	case <-time.After(limit):
	}
}

// hasWriter reports whether any process can still write to a pipe.
func hasWriter(pipe *os.File) (open bool) {
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // it is closed once it has been read to its end
			watched := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
			_, _ = unix.Poll(watched, 0)
			open = watched[0].Revents&unix.POLLHUP == 0
		})
	}
	return open
}
