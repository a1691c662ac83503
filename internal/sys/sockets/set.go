package sockets

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// maxRejected ends a Reject while clients connect as fast as it closes.
const maxRejected = 1 << 16

// Set is a daemon's sockets, in name order.
type Set []Socket

// Files returns the descriptors, for LISTEN_FDS.
func (set Set) Files() []*os.File {
	all := make([]*os.File, len(set))
	for i, s := range set {
		all[i] = s.File
	}
	return all
}

// Names returns the names, for LISTEN_FDNAMES.
func (set Set) Names() []string {
	names := make([]string, len(set))
	for i, s := range set {
		names[i] = s.Name
	}
	return names
}

// Close closes this process's descriptors. It removes no path, since another
// process may hold the sockets too. Closing twice is harmless.
func (set Set) Close() {
	for _, s := range set {
		s.File.Close()
	}
}

// Unlink removes the paths that still name these sockets. Call it before Close: afterwards a new
// socket's file may reuse the inode number.
func (set Set) Unlink() {
	for _, s := range set {
		if s.Address.Network() == "unix" && s.Intact() {
			_ = files.Remove(string(s.Address)) // the next Bind clears a leftover
		}
	}
}

// SetBlocking clears O_NONBLOCK, as systemd does before it starts a program.
func (set Set) SetBlocking() error {
	for _, s := range set {
		if err := files.WithFD(s.File, func(fd int) error { return unix.SetNonblock(fd, false) }); err != nil {
			return fmt.Errorf("make the socket %q blocking: %w", s.Name, err)
		}
	}
	return nil
}

// SaveModes returns a function that puts each socket's O_NONBLOCK back as it is
// now. All processes that have a socket share that flag.
func (set Set) SaveModes() (restore func()) {
	blocking := make([]bool, len(set))
	for i, s := range set {
		blocking[i] = s.Blocking()
	}
	return func() {
		for i, s := range set {
			_ = files.WithFD(s.File, func(fd int) error { return unix.SetNonblock(fd, !blocking[i]) })
		}
	}
}

// Blocking reports whether the socket is open and lacks O_NONBLOCK.
func (s Socket) Blocking() (blocking bool) {
	_ = files.WithFD(s.File, func(fd int) error {
		flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
		blocking = err == nil && flags&unix.O_NONBLOCK == 0
		return err
	})
	return blocking
}

// Pending reports whether a connection or a datagram waits.
func (set Set) Pending() bool {
	return slices.ContainsFunc(set, Socket.pending)
}

func (s Socket) pending() (waits bool) {
	_ = files.WithFD(s.File, func(fd int) error { // nothing waits on a closed socket
		waits = readable(fd)
		return nil
	})
	return waits
}

// Await returns once a connection waits, without accepting it, or with the
// error of ctx. It blocks a thread, as Go's poller would need O_NONBLOCK.
func (set Set) Await(ctx context.Context) error {
	woken, wake, err := os.Pipe()
	if err != nil {
		return fmt.Errorf("wait for a connection: %w", err)
	}
	defer woken.Close()
	defer wake.Close()
	stop := context.AfterFunc(ctx, func() { wake.Close() })
	defer stop()

	fds, err := set.duplicate()
	if err == nil {
		defer closeAll(fds)
		_, err = poll(-1, append(fds, int(woken.Fd()))...)
	}
	if err != nil {
		return fmt.Errorf("wait for a connection: %w", err)
	}
	return ctx.Err()
}

func (set Set) duplicate() ([]int, error) {
	var fds []int
	for _, s := range set {
		fd, err := duplicate(s.File)
		if err != nil {
			closeAll(fds)
			return nil, err
		}
		fds = append(fds, fd)
	}
	return fds, nil
}

// Reject closes the connections and drops the datagrams that wait. It is for times
// when no program serves: so as never to block, it sets O_NONBLOCK while it works.
func (set Set) Reject() {
	for _, s := range set {
		if s.Address.Network() == "udp" {
			_ = files.WithFD(s.File, discard)
		} else if s.pending() {
			_ = files.WithFD(s.File, reject) // what is left stays pending
		}
	}
}

func reject(listener int) error {
	flags, err := unix.FcntlInt(uintptr(listener), unix.F_GETFL, 0)
	if err != nil {
		return err
	}
	if err := unix.SetNonblock(listener, true); err != nil {
		return err
	}
	for range maxRejected {
		fd, err := accept(listener)
		if err == nil {
			unix.Close(fd)
		} else if !errors.Is(err, unix.ECONNABORTED) && !errors.Is(err, unix.EINTR) {
			break
		}
	}
	return unix.SetNonblock(listener, flags&unix.O_NONBLOCK != 0)
}
