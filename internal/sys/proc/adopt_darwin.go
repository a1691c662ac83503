package proc

import "os"

// Adopt does nothing on macOS, where orphans always pass to launchd.
func Adopt() error { return nil }

// Orphans returns the live children of this process that Start did not make.
func Orphans() []ID {
	all, _ := listProcesses()
	var found []status
	for _, st := range all {
		if st.parent == os.Getpid() && !st.dead && childWithPID(st.pid) == nil && st.id().Alive() {
			found = append(found, st)
		}
	}
	return ids(found)
}

// ownTree reports false, since an orphan leaves this process's tree.
func ownTree() (pids []int, complete bool) { return nil, false }
