package proc

import (
	"time"

	"golang.org/x/sys/unix"
)

// Usage is what some processes use.
type Usage struct {
	Memory uint64        // in bytes, with shared pages divided among their users
	CPU    time.Duration // with that of the children that they have reaped
}

// Snapshot is the machine's processes at one moment. One serves many questions.
type Snapshot struct {
	byPID              map[int]status
	children, sessions map[int][]int
}

// TakeSnapshot lists the live processes.
func TakeSnapshot() (Snapshot, error) {
	all, err := scan(func(int) (bool, error) { return true, nil })
	s := Snapshot{byPID: map[int]status{}, children: map[int][]int{}, sessions: map[int][]int{}}
	for _, st := range all {
		s.byPID[st.pid], s.children[st.parent] = st, append(s.children[st.parent], st.pid)
		if sid, err := unix.Getsid(st.pid); err == nil {
			s.sessions[sid] = append(s.sessions[sid], st.pid)
		}
	}
	return s, err
}

// Usage sums over the roots, the sessions that they lead, and all their
// descendants. A process for which skip is true is left out with its descendants.
func (s Snapshot) Usage(roots []ID, skip func(ID) bool) (total Usage) {
	counted := map[int]bool{}
	var add func(pids ...int)
	add = func(pids ...int) {
		for _, pid := range pids {
			if counted[pid] || skip(s.byPID[pid].id()) {
				continue
			}
			counted[pid] = true
			used := usageOf(pid)
			total.Memory, total.CPU = total.Memory+used.Memory, total.CPU+used.CPU
			add(s.children[pid]...)
			add(s.sessions[pid]...)
		}
	}
	for _, root := range roots {
		if st, ok := s.byPID[root.PID]; ok && st.id().is(root) {
			add(root.PID)
		}
	}
	return total
}
