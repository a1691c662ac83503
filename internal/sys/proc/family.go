package proc

import (
	"cmp"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Family lists a process and its descendants, repeatedly and cheaply. A
// descendant in a new session is left out if it has a terminal, as a user's
// shell does, or if Foreign says so. It is not safe for concurrent use.
type Family struct {
	Root ID
	// Foreign, if not nil, is asked about each descendant in a new session.
	Foreign func(ID) bool

	seen    map[int]relative
	members []ID
	// clocks and newest are the members' processor times and the system's
	// newest pid, as they were before the members were listed.
	clocks []uint64
	newest string
}

// relative is what a Family remembers of a pid. The session shows when the pid
// has been reused, at the cost of one system call.
type relative struct {
	id      ID
	session int
	member  bool
}

// Members returns the processes that were alive at the call, and whether any
// may have run since the last one. If none has, that costs a system call each.
func (f *Family) Members() (members []ID, active bool) {
	if !f.Root.Local() {
		return nil, false
	}
	clocks := make([]uint64, len(f.members))
	for i, id := range f.members {
		clocks[i] = processorTime(id.PID)
	}
	if len(clocks) > 0 && slices.Equal(clocks, f.clocks) && !slices.Contains(clocks, 0) {
		return f.members, false
	}
	if newest := newestPID(); newest == "" || newest != f.newest || slices.Contains(clocks, 0) {
		last := f.members
		if f.members, f.newest = f.list(), newest; !slices.Equal(last, f.members) {
			clocks = nil
		}
	}
	f.clocks = clocks
	return f.members, true
}

// candidates returns, in order, pids among which are all the members.
func (f *Family) candidates() []int {
	pids, complete := ownTree()
	if !complete || !slices.Contains(pids, f.Root.PID) {
		pids, _ = listPIDs() // without a list there are no members
		return pids
	}
	for _, id := range f.members { // one may have just moved between its parent's threads
		pids = append(pids, id.PID)
	}
	slices.Sort(pids)
	return slices.Compact(pids)
}

func (f *Family) list() []ID {
	pids := f.candidates()
	seen := make(map[int]relative, len(pids))
	var added []status
	for _, pid := range pids {
		session, err := unix.Getsid(pid)
		if r, ok := f.seen[pid]; ok && r.session == session {
			seen[pid] = r
		} else if st, statErr := readStatus(pid); err == nil && statErr == nil {
			seen[pid], added = relative{id: st.id(), session: session}, append(added, st)
		}
	}
	// Parents come before their children.
	slices.SortFunc(added, func(a, b status) int { return cmp.Or(cmp.Compare(a.start, b.start), a.pid-b.pid) })
	for _, st := range added {
		r := seen[st.pid]
		r.member = f.includes(st, r.session, seen)
		seen[st.pid] = r
	}
	f.seen = seen
	var members []ID
	for _, pid := range pids {
		if r := seen[pid]; r.member {
			members = append(members, r.id)
		}
	}
	return members
}

func (f *Family) includes(st status, session int, seen map[int]relative) bool {
	parent := seen[st.parent]
	adopted := st.parent == os.Getpid() && childWithPID(st.pid) == nil
	switch {
	case st.id().is(f.Root):
		return true
	case st.start < f.Root.Start, !parent.member && !adopted && st.group != f.Root.PID:
		return false
	case parent.member && session == parent.session:
		return true
	}
	return st.group == f.Root.PID || !hasTerminal(st.pid) && (f.Foreign == nil || !f.Foreign(st.id()))
}
