package proc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Group is a process together with the process group that it leads, or with
// its whole session. It stays usable after the leader's death.
type Group struct {
	Leader  ID   `json:"leader"`
	Session bool `json:"session,omitempty"`
	// Origin, which GroupOf sets, marks the session that the group belongs to.
	// Once the leader is dead it tells the group from a later one that got the
	// same number and has lost its own leader too. Zero skips that check.
	Origin uint64 `json:"origin,omitempty"`
}

// originMark is never zero, not even for session 0: that of the children of an
// init that makes none, and of all whose leader is outside the PID namespace.
func originMark(serial uint64, sid int) uint64 {
	const pidBits = 22
	return (serial+1)<<pidBits | uint64(sid)
}

// recheck bounds the wait for one member, which may leave the group without
// ending. No event reports that.
const recheck = 250 * time.Millisecond

// GroupOf returns the group of leader: its session, if it leads one.
func GroupOf(leader ID) Group {
	sid, _ := unix.Getsid(leader.PID)
	origin := originOf(leader.PID)
	st, err := leader.status()
	if err != nil {
		// Too late to ask the leader, but it may have left a session behind.
		if session := (Group{Leader: leader, Session: true}); len(session.Members()) > 0 {
			return session
		}
		return Group{Leader: leader}
	}
	if st.group != leader.PID {
		return Group{Leader: leader}
	}
	return Group{Leader: leader, Session: sid == leader.PID, Origin: origin}
}

// Members returns the live processes of the group.
func (g Group) Members() []ID {
	members, _ := g.members()
	return ids(members)
}

func (g Group) members() ([]status, error) {
	if !g.Leader.Local() {
		return nil, nil
	}
	number := g.Leader.PID
	// The kernel does not reuse a pid while a group or session uses it, so another process with the
	// leader's pid proves that the group has ended.
	leader, err := readStatus(number)
	reaped := errors.Is(err, ErrGone)
	switch {
	case err != nil && !reaped:
		return nil, err
	case !reaped && leader.start != g.Leader.Start:
		return nil, nil
	case reaped && !g.Session && errors.Is(syscall.Kill(-number, 0), syscall.ESRCH):
		return nil, nil
	}
	numberOf := unix.Getpgid
	if g.Session {
		numberOf = unix.Getsid
	}
	found, err := scan(func(pid int) (bool, error) {
		n, err := numberOf(pid)
		return n == number || pid == number, err
	})
	return slices.DeleteFunc(found, func(st status) bool {
		if st.pid == number {
			return st.start != g.Leader.Start
		}
		if !reaped || g.Origin == 0 {
			return false
		}
		// No origin can be read from a process that has just ended.
		origin := originOf(st.pid)
		return origin != 0 && origin != g.Origin
	}), err
}

// split divides the members into those to act on and those spared.
func (g Group) split(spare []ID) (targets, spared []status, err error) {
	members, err := g.members()
	if err != nil {
		return nil, nil, fmt.Errorf("list the group of process %d: %w", g.Leader.PID, err)
	}
	for _, st := range members {
		if slices.ContainsFunc(spare, st.id().is) {
			spared = append(spared, st)
		} else {
			targets = append(targets, st)
		}
	}
	return targets, spared, nil
}

// Signal sends sig once to each member but those in spare. An empty group is
// no error.
func (g Group) Signal(sig syscall.Signal, spare ...ID) error {
	if g.isWholeProcessGroup(spare) && syscall.Kill(-g.Leader.PID, sig) == nil {
		return nil
	}
	targets, spared, err := g.split(spare)
	if err != nil {
		return err
	}
	return g.signal(sig, targets, spared)
}

// isWholeProcessGroup reports whether the leader lives in its process group and none
// in spare does. The members then need no search through all processes.
func (g Group) isWholeProcessGroup(spare []ID) bool {
	leader, err := g.Leader.status()
	return err == nil && !g.Session && leader.group == leader.pid && leader.pid > 1 && !slices.ContainsFunc(spare, func(id ID) bool {
		st, err := id.status()
		return !errors.Is(err, ErrGone) && (err != nil || st.group == leader.group)
	})
}

func (g Group) signal(sig syscall.Signal, targets, spared []status) error {
	var errs []error
	reached := make(map[int]bool)
	for _, st := range targets {
		if reached[st.group] {
			continue
		}
		// A whole process group is signalled in one call, so a concurrent fork cannot escape. Group
		// 1 is left out: to kill(2), -1 means everyone.
		whole := st.group > 1 && (g.Session || st.group == g.Leader.PID) &&
			!slices.ContainsFunc(spared, func(s status) bool { return s.group == st.group })
		if whole && syscall.Kill(-st.group, sig) == nil {
			reached[st.group] = true
		} else if err := st.id().Signal(sig); !errors.Is(err, ErrGone) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Wait returns nil once no member is left but those in spare.
func (g Group) Wait(ctx context.Context, spare ...ID) error {
	return g.drain(ctx, spare, func(_, _ []status) error { return nil })
}

// Ask sends sig to each member but those in spare, wakes the stopped ones so
// that they can act on it, and waits as Wait does. A member that refuses the
// signal is waited for like the others.
func (g Group) Ask(ctx context.Context, sig syscall.Signal, spare ...ID) error {
	targets, spared, err := g.split(spare)
	if err != nil || len(targets) == 0 {
		return err
	}
	_, _ = g.signal(sig, targets, spared), g.signal(syscall.SIGCONT, targets, spared)
	return g.Wait(ctx, spare...)
}

// Kill sends SIGKILL until no member is left but those in spare. It sends the
// first round even if ctx has ended.
func (g Group) Kill(ctx context.Context, spare ...ID) error {
	return g.drain(ctx, spare, func(targets, spared []status) error {
		return g.signal(syscall.SIGKILL, targets, spared)
	})
}

func (g Group) drain(ctx context.Context, spare []ID, act func(targets, spared []status) error) error {
	for {
		targets, spared, err := g.split(spare)
		if err != nil || len(targets) == 0 {
			return err
		}
		// If one member cannot be signalled, the others still are.
		refusal := act(targets, spared)
		if err := ctx.Err(); err != nil {
			return errors.Join(err, refusal)
		}
		if !awaitAll(ctx, targets) && refusal != nil {
			return refusal
		}
	}
}

// awaitAll reports whether all the processes ended before it was time to recheck.
func awaitAll(ctx context.Context, list []status) bool {
	ctx, cancel := context.WithTimeout(ctx, recheck)
	defer cancel()
	for _, st := range list {
		if st.id().Wait(ctx) != nil {
			return false
		}
	}
	return true
}

// Busy returns the processor time that the members have used, and whether any
// of their threads is runnable or waits for a disk. The unit of ticks varies,
// and the sum can fall when a member ends: only a change has meaning.
func (g Group) Busy() (ticks uint64, running bool) {
	members, _ := g.members()
	for _, st := range members {
		used, active := activity(st.pid)
		ticks += used
		running = running || active
	}
	return ticks, running
}
