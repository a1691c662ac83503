package proc

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// maxScans bounds the rounds of scan on a host where processes never stop ending.
const maxScans = 64

// scan returns the live processes that match. A match should cost one system
// call, and fail with ESRCH if the pid is gone; only matches are read in full.
//
// A process that ends before it is examined may have forked first, so scan repeats until no process
// ends during a round.
func scan(match func(pid int) (bool, error)) ([]status, error) {
	var found []status
	seen := make(map[int]bool)
	for range maxScans {
		pids, err := listPIDs()
		if err != nil {
			return found, err
		}
		settled := true
		for _, pid := range pids {
			if seen[pid] {
				continue
			}
			seen[pid] = true
			if ok, err := match(pid); !ok {
				settled = settled && !errors.Is(err, unix.ESRCH)
				continue
			}
			switch st, err := liveStatus(pid); {
			case err == nil:
				found = append(found, st)
			case errors.Is(err, ErrGone):
				settled = false
			case !errors.Is(err, os.ErrPermission):
				return found, err
			}
		}
		if settled {
			break
		}
	}
	return found, nil
}

func ids(list []status) []ID {
	var out []ID
	for _, st := range list {
		out = append(out, st.id())
	}
	return out
}

// Within reports whether the process is ancestor, or a live descendant of it.
func (id ID) Within(ancestor ID) bool {
	st, err := id.status()
	for ; err == nil && st.start >= ancestor.Start; st, err = readStatus(st.parent) {
		if st.id().is(ancestor) {
			return true
		} else if st.parent <= 1 {
			break
		}
	}
	return id == ancestor
}

// FindLeader returns this user's oldest session leader whose environment holds
// name=value. It recovers a spawn whose caller died before noting the pid.
func FindLeader(name, value string) (ID, bool) {
	leaders, _ := scan(func(pid int) (bool, error) {
		sid, err := unix.Getsid(pid)
		return sid == pid && ownedBy(pid, os.Geteuid()), err
	})
	var oldest ID
	for _, id := range ids(leaders) {
		if got, ok := id.Getenv(name); ok && got == value && (oldest.PID == 0 || id.Start < oldest.Start) {
			oldest = id
		}
	}
	return oldest, oldest.PID != 0
}
