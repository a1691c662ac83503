package proc

import (
	"fmt"
	"os"
	"strings"
	"time"
)

// usageOf returns zero for a process that has ended.
func usageOf(pid int) Usage {
	const tick = 10 * time.Millisecond
	st, _ := readStat(procPath(pid, "stat"))
	used := Usage{Memory: st.residentPages * uint64(os.Getpagesize()), CPU: time.Duration(st.ownTicks+st.reapedTicks) * tick}
	// The resident size counts a database's shared buffers once for each worker. The
	// proportional size does not, but a process can deny access to it.
	rollup, _ := readProc(procPath(pid, "smaps_rollup"))
	_, rest, _ := strings.Cut(rollup, "\nPss:")
	var kilobytes uint64
	if _, err := fmt.Sscan(rest, &kilobytes); err == nil {
		used.Memory = kilobytes << 10
	}
	return used
}
