package proc

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

var (
	reaper   sync.Once
	adopting atomic.Bool
)

// Adopt makes this process the parent of its orphaned descendants, and reaps
// them from then on. Afterwards, start children only through Start: the status
// of any other child is taken and dropped.
func Adopt() error {
	if platform.MacOS {
		return nil
	}
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("become a subreaper: %w", err)
	}
	adopting.Store(true)
	reaper.Do(func() {
		go func() {
			ended := make(chan os.Signal, 1)
			signal.Notify(ended, unix.SIGCHLD)
			for {
				reapOrphans()
				<-ended
			}
		}()
	})
	return nil
}

func reapOrphans() {
	for {
		pid, err := peekEnded(unix.P_ALL, 0)
		if err != nil || pid == 0 {
			return
		}
		children.Lock()
		child := children.byPID[pid]
		if child == nil {
			_, _ = unix.Wait4(pid, nil, unix.WNOHANG, nil)
		}
		children.Unlock()
		if child != nil {
			<-child.done // Until its own thread reaps it, it hides the others.
		}
	}
}

// peekEnded returns the pid of a matching child that has ended, without
// reaping it; 0 if all still run; or ECHILD if none matches.
func peekEnded(idType, id int) (int, error) {
	var info unix.Siginfo
	err := unix.Waitid(idType, id, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil)
	type childInfo struct {
		_   [3]int32
		_   [0]uintptr // The union that follows is aligned for a pointer.
		pid int32
	}
	return int((*childInfo)(unsafe.Pointer(&info)).pid), err
}

// Orphans returns the live children of this process that Start did not make.
func Orphans() []ID {
	if _, err := peekEnded(unix.P_ALL, 0); errors.Is(err, unix.ECHILD) {
		return nil
	}
	found, _ := scan(func(pid int) (bool, error) {
		_, err := peekEnded(unix.P_PID, pid)
		return err == nil && childWithPID(pid) == nil, nil
	})
	return ids(found)
}

// ownTree returns this process and its descendants, at a cost that does not grow
// with the system. It reports false if it may have missed one: without [Adopt], on a
// kernel that does not list children, or because a process ended meanwhile.
func ownTree() (pids []int, complete bool) {
	if !adopting.Load() {
		return nil, false
	}
	pids = []int{os.Getpid()}
	found := map[int]bool{}
	addChildren := func(pid int) bool {
		threads, err := numberedEntries(procPath(pid, "task"))
		for _, tid := range threads {
			list, err := readProc(procPath(pid, "task/"+strconv.Itoa(tid)+"/children"))
			if err != nil {
				return false
			}
			for field := range strings.FieldsSeq(list) {
				if child, err := strconv.Atoi(field); err == nil && !found[child] {
					found[child], pids = true, append(pids, child)
				}
			}
		}
		return err == nil
	}
	for i := 0; i < len(pids); i++ {
		// This process is read last too, since orphans move to it.
		if !addChildren(pids[i]) || i == len(pids)-1 && !addChildren(pids[0]) {
			return nil, false
		}
	}
	return pids, true
}
