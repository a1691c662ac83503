// Package fdstore keeps the descriptors that a program sends with FDSTORE=1,
// for its next run.
package fdstore

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Entry is one stored descriptor.
type Entry struct {
	Name string
	File *os.File
	// NoPoll keeps it after its peer has hung up.
	NoPoll bool

	inode uint64 // spares most comparisons their system calls
}

// Store is safe for concurrent use.
type Store struct {
	// Limit is the most entries that it holds.
	Limit int

	mu      sync.Mutex
	entries []Entry
}

// Add takes over the entry's file. It returns false if the store is full.
func (s *Store) Add(entry Entry) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.entries) >= s.Limit {
		s.remove(Entry.hungUp)
	}
	entry.inode = entry.identity().inode
	duplicate := slices.ContainsFunc(s.entries, entry.sameAs)
	if duplicate || len(s.entries) >= s.Limit {
		entry.File.Close()
		return duplicate
	}
	entry.Name = cmp.Or(entry.Name, "stored")
	s.entries = append(s.entries, entry)
	return true
}

// Remove closes the entries with a name.
func (s *Store) Remove(name string) { s.removeIf(func(e Entry) bool { return e.Name == name }) }

// Prune closes the entries whose peer has hung up.
func (s *Store) Prune() { s.removeIf(Entry.hungUp) }

// Clear closes every entry.
func (s *Store) Clear() { s.removeIf(func(Entry) bool { return true }) }

// Use calls f with the entries, which stay open until it returns.
func (s *Store) Use(f func([]Entry) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(Entry.hungUp)
	return f(s.entries)
}

func (s *Store) removeIf(match func(Entry) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(match)
}

func (s *Store) remove(match func(Entry) bool) {
	s.entries = slices.DeleteFunc(s.entries, func(e Entry) bool {
		matches := match(e)
		if matches {
			e.File.Close()
		}
		return matches
	})
}

// control calls f with the descriptor, and leaves its blocking mode alone.
func (e Entry) control(f func(fd int)) {
	if raw, err := e.File.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

func (e Entry) hungUp() (gone bool) {
	e.control(func(fd int) {
		watched := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
		if _, err := unix.Getsockname(fd); err == nil {
			// To a reader, macOS reports a peer that has only finished sending as hung up.
			watched[0].Events = unix.POLLOUT
		}
		_, _ = unix.Poll(watched, 0)
		gone = !e.NoPoll && watched[0].Revents&(unix.POLLHUP|unix.POLLERR) != 0
	})
	return gone
}

// identity tells open files apart, as far as every system can.
type identity struct {
	device, inode uint64
	flags         int
	offset        int64
	addresses     string // of a TCP or UDP socket, which has no inode on macOS
}

// identity is zero for objects such as an eventfd, which all share one inode.
func (e Entry) identity() (id identity) {
	e.control(func(fd int) {
		var st syscall.Stat_t
		if platform.MacOS {
			if id.addresses = addressesOf(fd); id.addresses != "" {
				id.inode = 1 // so that sameAs compares the addresses
				return
			}
		}
		if syscall.Fstat(fd, &st) == nil && st.Mode&syscall.S_IFMT != 0 && st.Ino != 0 {
			id.device, id.inode = uint64(st.Dev), st.Ino //nolint:unconvert // Dev is an int32 on macOS
			id.flags, _ = unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
			id.offset, _ = unix.Seek(fd, 0, unix.SEEK_CUR)
		}
	})
	return id
}

// addressesOf describes a TCP or UDP socket that has a port, and returns "" for all else.
func addressesOf(fd int) string {
	local, _ := unix.Getsockname(fd)
	v4, _ := local.(*unix.SockaddrInet4)
	v6, _ := local.(*unix.SockaddrInet6)
	// With SO_REUSEPORT, several sockets can have one address.
	if shared, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT); shared != 0 || (v4 == nil || v4.Port == 0) && (v6 == nil || v6.Port == 0) {
		return ""
	}
	peer, _ := unix.Getpeername(fd)
	kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
	return fmt.Sprint(kind, local, peer)
}

func (e Entry) sameAs(other Entry) bool {
	return e.inode != 0 && e.inode == other.inode && e.identity() == other.identity()
}
